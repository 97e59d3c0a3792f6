package sipbody

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"

	"mcxd/internal/mc/ident"
)

// SettingsType is the media type of a client's service settings (RFC 4354, TS 24.379 7.4).
const SettingsType = "application/poc-settings+xml"

const (
	pocNS         = "urn:oma:params:xml:ns:poc:poc-settings"
	mcsSettingsNS = "urn:3gpp:mcsSettings:1.0"
)

// Settings is one client's service settings. It is stored.
type Settings struct {
	ManualAnswer bool `cbor:"1,keyasint,omitempty"`
	// ProfileIndex is the user profile that the client has selected, if any.
	ProfileIndex *uint8 `cbor:"2,keyasint,omitempty"`
}

// ClientSettings is an entity of the document.
type ClientSettings struct {
	Client ident.Client // empty if the id is not usable
	Settings
}

// ReadSettings reads the first entity of a poc-settings body.
func ReadSettings(body string) (ClientSettings, error) {
	var s ClientSettings
	root, err := parse(body, "poc-settings", "poc-settings", pocNS, "")
	if err != nil {
		return s, err
	}
	poc := root.Name.Space
	entity := root.Child(poc, "entity")
	s.Client, _ = ident.ParseClient(entity.Get("id"))
	switch mode := entity.Child(poc, "am-settings").Child(poc, "answer-mode").Value(); mode {
	case "manual":
		s.ManualAnswer = true
	case "automatic", "":
	default:
		return s, fmt.Errorf("the poc-settings body: <answer-mode> is %.40q, not automatic or manual", mode)
	}
	// MCOP puts these in the document's own namespace.
	selected := cmp.Or(entity.Child(mcsSettingsNS, "selected-user-profile-index"),
		entity.Child(poc, "selected-user-profile-index"), entity)
	e := cmp.Or(selected.Child(mcsSettingsNS, "user-profile-index"), selected.Child(poc, "user-profile-index"))
	if e != nil {
		index, err := strconv.ParseUint(e.Value(), 10, 8)
		if err != nil {
			return s, errors.New("the poc-settings body: <user-profile-index> is not in 0..255")
		}
		s.ProfileIndex = new(uint8(index))
	}
	return s, nil
}

// RenderSettings writes the settings of a user's clients.
func RenderSettings(clients []ClientSettings) string {
	root := newRoot("poc-settings", pocNS)
	root.CreateAttr("xmlns:mcs10Set", mcsSettingsNS)
	for _, c := range clients {
		entity, mode := root.CreateElement("entity"), "automatic"
		if c.ManualAnswer {
			mode = "manual"
		}
		entity.CreateAttr("id", string(c.Client))
		entity.CreateElement("am-settings").CreateElement("answer-mode").SetText(mode)
		if c.ProfileIndex != nil {
			entity.CreateElement("mcs10Set:selected-user-profile-index").
				CreateElement("mcs10Set:user-profile-index").SetText(strconv.Itoa(int(*c.ProfileIndex)))
		}
	}
	return render(root)
}
