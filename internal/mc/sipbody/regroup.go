package sipbody

import (
	"fmt"
	"slices"

	"github.com/beevik/etree"

	"mcxd/internal/lib/unsupported"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

const regroupNS = "urn:3gpp:ns:preconfiguredRegroup:1.0"

// Regroup is the body of a regroup that uses a preconfigured group (TS 24.379 F.7).
type Regroup struct {
	Remove       bool
	ID, Template ident.Group // a removal needs no Template
	// A creation has Groups or Users. Each is sorted and has no duplicates.
	Groups []ident.Group
	Users  []ident.User
}

// ReadRegroup reads a request to create or remove a regroup.
func ReadRegroup(svc service.ID, body string) (*Regroup, error) {
	return parseRegroup(svc, body, false)
}

// ReadRegroupOfServer also reads the users that one server names to another,
// beside the groups or in a removal.
func ReadRegroupOfServer(svc service.ID, body string) (*Regroup, error) {
	return parseRegroup(svc, body, true)
}

func parseRegroup(svc service.ID, body string, ofServer bool) (*Regroup, error) {
	x := svc.Names().Prefix
	root, err := parse(body, "regroup", x+"regroup", regroupNS)
	if err != nil {
		return nil, err
	}
	r, err := readRegroup(x, root.Child(regroupNS, x+"regroup-Params"), ofServer)
	if err != nil {
		return nil, fmt.Errorf("the regroup body: %w", err)
	}
	return r, nil
}

func readRegroup(x string, params *xmltree.Element, ofServer bool) (r *Regroup, err error) {
	r = &Regroup{}
	switch action := params.Child(regroupNS, "regroup-action").Value(); action {
	case "remove":
		r.Remove = true
	case "create":
	default:
		return nil, unsupported.Errorf("<regroup-action> is %.40q, not create or remove", action)
	}
	if r.ID, err = readID[ident.Group](params, x+"-regroup-uri"); err != nil || r.Remove && !ofServer {
		return r, err
	}
	r.Users, err = readIDs[ident.User](params.Child(regroupNS, "users-for-regroup").All(regroupNS, "user"))
	if err != nil || r.Remove {
		return r, err
	}
	if r.Template, err = readID[ident.Group](params, "preconfig-group-id"); err != nil {
		return nil, err
	}
	r.Groups, err = readIDs[ident.Group](params.Child(regroupNS, "groups-for-regroup").All(regroupNS, "group"))
	if err != nil {
		return nil, err
	}
	if len(r.Groups)+len(r.Users) == 0 || len(r.Groups) > 0 && len(r.Users) > 0 && !ofServer {
		return nil, unsupported.Errorf("a creation needs either <groups-for-regroup> or <users-for-regroup>")
	}
	return r, nil
}

func readID[ID ~string](parent *xmltree.Element, name string) (ID, error) {
	e := parent.Child(regroupNS, name)
	if e == nil {
		return "", unsupported.Errorf("there is no <%s>", name)
	}
	ids, err := readIDs[ID]([]*xmltree.Element{e})
	if err != nil {
		return "", err
	}
	return ids[0], nil
}

func readIDs[ID ~string](elements []*xmltree.Element) ([]ID, error) {
	var ids []ID
	for _, e := range elements {
		value, err := unwrap(e)
		var uri ident.URI
		if err == nil {
			uri, err = ident.ParseURI(value)
		}
		if err != nil {
			return nil, fmt.Errorf("<%s>: %w", e.Name.Local, err)
		}
		ids = append(ids, ID(uri))
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}

// Render writes the body.
func (r *Regroup) Render(svc service.ID) string {
	x, action := svc.Names().Prefix, "create"
	if r.Remove {
		action = "remove"
	}
	root := newRoot(x+"regroup", regroupNS)
	params := root.CreateElement(x + "regroup-Params")
	params.CreateElement("preconfig-group-id").CreateElement("preconfigured-group").SetText(string(r.Template))
	params.CreateElement(x + "-regroup-uri").CreateElement(x + "-regroup-uri").SetText(string(r.ID))
	addList(params, "groups-for-regroup", "group", r.Groups)
	addList(params, "users-for-regroup", "user", r.Users)
	params.CreateElement("regroup-action").SetText(action)
	return render(root)
}

func addList[ID ~string](parent *etree.Element, name, item string, ids []ID) {
	if len(ids) > 0 {
		list := parent.CreateElement(name)
		for _, id := range ids {
			list.CreateElement(item).SetText(string(id))
		}
	}
}
