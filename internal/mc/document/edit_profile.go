package document

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// DefaultRights are the default rights of a new user.
const DefaultRights = policy.MakeEmergencyCall | policy.MakeImminentPerilCall |
	policy.RaiseEmergencyAlert | policy.CancelEmergencyAlert | policy.BindAlias

// RightNames names rights by their elements, without "allow-". It is never nil.
func RightNames(rights policy.Right) []string {
	names := []string{}
	for _, known := range rightElements {
		if rights&known.right != 0 {
			names = append(names, strings.TrimPrefix(known.local, "allow-"))
		}
	}
	return names
}

// ParseRights is the inverse of RightNames. It also accepts the full element names and the words
// all, default and none, in any letter case.
func ParseRights(names []string) (rights policy.Right, err error) {
	known := RightNames(policy.AllRights)
	for _, given := range names {
		name := strings.TrimPrefix(strings.ToLower(given), "allow-")
		switch at := slices.Index(known, name); {
		case at >= 0:
			rights |= rightElements[at].right
		case name == "all":
			rights = policy.AllRights
		case name == "default":
			rights |= DefaultRights
		case name != "none":
			return 0, fmt.Errorf("there is no right %.60q; the rights are all, default, none, %s",
				given, strings.Join(known, ", "))
		}
	}
	return rights, nil
}

// ProfileEdit changes a user profile. What is nil stays as it is.
type ProfileEdit struct {
	Name          *string
	Disabled      *bool
	Grant, Revoke policy.Right // a right in both is granted
	N2            *int         // below 0 for no limit
}

// New builds a profile from the values of base, with the edit applied.
func (c *ProfileEdit) New(svc service.ID, base *policy.Profile) string {
	spec := ProfileSpec{Name: base.Name, Profile: policy.Profile{
		User: base.User, Preselected: true, Disabled: base.Disabled, Organization: base.Organization,
		Rights: base.Rights&^c.Revoke | c.Grant, N2: base.N2, ZeroN2: base.ZeroN2,
	}}
	if c.Name != nil {
		spec.Name = *c.Name
	}
	if c.Disabled != nil {
		spec.Disabled = *c.Disabled
	}
	if c.N2 != nil {
		spec.N2, spec.ZeroN2 = max(*c.N2, 0), *c.N2 == 0
	}
	return spec.XML(svc)
}

// Apply edits a profile that ReadProfile has accepted.
func (c *ProfileEdit) Apply(svc service.ID, user ident.User, source string) (string, error) {
	return edit(source, func(e *editor) {
		root, space := e.doc.Root, svc.Names().ProfileNS
		if c.Name != nil {
			for _, alias := range path(root, space, "Common", "UserAlias", "alias-entry") {
				if *c.Name != "" && alias.Value() == root.Child(space, "Name").Value() {
					e.setText(alias, *c.Name)
				}
			}
			e.set(root, space, "Name", *c.Name)
		}
		if c.Disabled != nil {
			e.setBoolean(root, space, "Status", new(!*c.Disabled), true)
		}
		c.n2(e, space)
		c.rights(e, svc, user)
	})
}

func (c *ProfileEdit) n2(e *editor, space string) {
	const local = "MaxAffiliationsN2"
	root := e.doc.Root
	switch limits, onNetwork := path(root, space, "OnNetwork", local), root.Child(space, "OnNetwork"); {
	case c.N2 == nil:
	case *c.N2 < 0:
		e.remove(limits...)
	case len(limits) > 0:
		e.setText(limits[0], strconv.Itoa(*c.N2))
	case onNetwork != nil:
		e.set(onNetwork, space, local, strconv.Itoa(*c.N2))
	default:
		e.add(root, func(n node) { n.child("OnNetwork").index(1).child(local).number(*c.N2) })
	}
}

// rights sets the elements of the rights in the rules that apply to the user, and adds those that are missing.
func (c *ProfileEdit) rights(e *editor, svc service.ID, user ident.User) {
	r := profileReader{reader: reader{Options: Options{Stored: true}, doc: e.doc}, svc: svc}
	var (
		target *xmltree.Element
		seen   policy.Right
	)
	rules, held := path(e.doc.Root, commonPolicyNS, "ruleset", "rule"), r.rights(user)
	for _, rule := range rules {
		actions := rule.Child(commonPolicyNS, "actions")
		if actions == nil || !r.applies(rule, user) {
			continue
		}
		target = actions
		for element := range extended(actions) {
			switch right := rightOf(element, svc); {
			case right&c.Grant&^held != 0:
				e.setText(element, "true")
				seen |= right
			case right&c.Revoke&^c.Grant != 0 && boolean(element, false):
				e.setText(element, "false")
			}
		}
	}
	missing := c.Grant &^ held &^ seen
	needsElement := func(k rightElement) bool { return k.right&missing != 0 && k.places[svc] != nowhere }
	if !slices.ContainsFunc(rightElements, needsElement) {
		return
	}
	build := func(actions node) {
		ProfileSpec{Profile: policy.Profile{Rights: missing}}.addRights(actions, svc, missing)
	}
	if target != nil {
		e.add(target, build)
		return
	}
	id := "rights"
	for slices.ContainsFunc(rules, func(rule *xmltree.Element) bool { return rule.Get("id") == id }) {
		id += "-own"
	}
	e.addRule(e.doc.Root, id, func(rule node) { build(rule.childIn(commonPolicyNS, "actions")) })
}

// rightOf returns the right that an element grants, or 0 if it is some other element.
func rightOf(e *xmltree.Element, svc service.ID) policy.Right {
	for _, known := range rightElements {
		if e.Name == known.name(svc) {
			return known.right
		}
	}
	return 0
}
