package sipbody

import (
	"strconv"

	"github.com/beevik/etree"

	"mcxd/internal/mc/ident"
)

// ConferenceType is the media type of the conference event package (RFC 4575).
const ConferenceType = "application/conference-info+xml"

// Participant is a client that is in a call.
type Participant struct {
	User   ident.User
	Client ident.Client
}

// RenderConference writes the full state of a group's call (TS 24.379 6.3.3.4).
func RenderConference(group ident.Group, version uint32, participants []Participant) string {
	root := newRoot("conference-info", "urn:ietf:params:xml:ns:conference-info")
	root.CreateAttr("entity", string(group))
	root.CreateAttr("state", "full")
	root.CreateAttr("version", strconv.FormatUint(uint64(version), 10))
	users, byID := root.CreateElement("users"), map[ident.User]*etree.Element{}
	for _, p := range participants {
		if byID[p.User] == nil {
			byID[p.User] = users.CreateElement("user")
			byID[p.User].CreateAttr("entity", string(p.User))
		}
		endpoint := byID[p.User].CreateElement("endpoint")
		endpoint.CreateAttr("entity", string(p.Client))
		endpoint.CreateElement("status").SetText("connected")
	}
	return render(root)
}
