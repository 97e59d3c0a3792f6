package document

import (
	"slices"
	"strconv"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// The actions that a new group grants to its members, and in addition to its dispatchers.
const (
	MemberActions = policy.InitiateCall | policy.JoinCall | policy.TransmitData |
		policy.EmergencyCall | policy.ImminentPerilCall | policy.EmergencyAlert
	DispatcherActions = policy.GetMemberList | policy.GetAffiliationList | policy.GetConferenceState
)

const dispatchersRule = "dispatchers"

// GroupEdit changes a group document. What is nil stays as it is.
type GroupEdit struct {
	Name                                      *string
	Services                                  []service.ID
	Disabled, PreconfiguredOnly               *bool
	Priority                                  *uint8
	Prearranged, ProtectMedia, ProtectControl *bool
	MaxMembers                                *int
	Dispatchers                               *[]ident.User
	Permitted, Mandatory                      *[]Shape
	RadiusUnit                                geo.RadiusUnit
	// Members are applied in order, so the last edit for a user wins.
	Members []MemberEdit
	// RemovedFromRules is a user to remove from every rule. It cannot be combined with Dispatchers.
	RemovedFromRules ident.User
}

// MemberEdit adds a member to the list, or removes it.
type MemberEdit struct {
	ID       ident.User
	Priority *uint8
	Remove   bool
}

// NewGroup builds the document of a chat group with every service and no members.
func NewGroup(id ident.Group) string {
	return GroupSpec{ID: id, Services: service.All[:], Rules: []RuleSpec{{Actions: MemberActions}}}.XML()
}

// Apply edits a document that ReadGroup has accepted.
func (c *GroupEdit) Apply(source string) (string, error) {
	return edit(source, func(e *editor) {
		group := e.doc.Root.Child(ListServiceNS, "list-service")
		if c.Name != nil {
			e.set(group, ListServiceNS, "display-name", *c.Name)
		}
		c.members(e, group)
		c.dispatchers(e, group)
		c.removeFromRules(e, group)
		for _, svc := range c.services(e, group) {
			names := &groupNames[svc]
			e.setPriority(group, names.priority, c.Priority)
			e.setBoolean(group, GroupInfoNS, names.prearranged, c.Prearranged, false)
			e.setBoolean(group, GroupInfoNS, names.protectMedia, c.ProtectMedia, true)
			e.setBoolean(group, GroupInfoNS, names.protectControl, c.ProtectControl, true)
		}
		switch marks := group.All(GroupInfoNS, "on-network-disabled"); {
		case c.Disabled == nil:
		case !*c.Disabled:
			e.remove(marks...)
		case len(marks) == 0:
			e.add(group, func(n node) { n.childIn(GroupInfoNS, "on-network-disabled") })
		}
		e.setBoolean(group, GroupInfoNS, "preconfigured-group-use-only", c.PreconfiguredOnly, false)
		if c.MaxMembers != nil && *c.MaxMembers == 0 {
			e.remove(group.All(ExtensionNS, "max-members")...)
		} else if c.MaxMembers != nil {
			e.set(group, ExtensionNS, "max-members", strconv.Itoa(*c.MaxMembers))
		}
		c.area(e, group, "permitted-geographic-area", c.Permitted)
		c.area(e, group, "mandatory-geographic-area", c.Mandatory)
	})
}

// services adds and removes services, and returns those that the group has afterwards.
func (c *GroupEdit) services(e *editor, group *xmltree.Element) (enabled []service.ID) {
	for _, listed := range path(group, omaExtensionsNS, "supported-services", "service") {
		switch svc, known := serviceOfEnabler(listed); {
		case !known || slices.Contains(enabled, svc):
		case c.Services != nil && !slices.Contains(c.Services, svc):
			e.remove(listed)
		default:
			enabled = append(enabled, svc)
		}
	}
	for _, svc := range c.Services {
		if !slices.Contains(enabled, svc) {
			enabled = append(enabled, svc)
			e.add(group.Child(omaExtensionsNS, "supported-services"), func(n node) { addService(n, svc) })
		}
	}
	return enabled
}

func (c *GroupEdit) members(e *editor, group *xmltree.Element) {
	if len(c.Members) == 0 {
		return
	}
	wanted := make(map[ident.User]MemberEdit, len(c.Members))
	for _, m := range c.Members {
		if m.Priority == nil {
			m.Priority = wanted[m.ID].Priority
		}
		wanted[m.ID] = m
	}
	list, listed := group.Child(ListServiceNS, "list"), map[ident.User]bool{}
	for _, entry := range list.All(ListServiceNS, "entry") {
		var change MemberEdit
		owner, _ := ident.ParseUser(entry.Get("uri"))
		for _, svc := range service.All {
			if m, ok := wanted[EntryID(entry, svc)]; ok && m.ID == c.RemovedFromRules && m.ID != owner {
				e.remove(idElement(entry, svc)) // the entry is another user's
			} else if ok {
				change, listed[m.ID] = m, true
			}
		}
		if change.Remove {
			e.remove(entry)
		} else {
			e.setPriority(entry, "user-priority", change.Priority)
		}
	}
	var added []MemberSpec
	for _, m := range c.Members {
		if m = wanted[m.ID]; !m.Remove && !listed[m.ID] {
			listed[m.ID], added = true, append(added, MemberSpec{ID: m.ID})
			if m.Priority != nil {
				added[len(added)-1].Priority = *m.Priority
			}
		}
	}
	build := func(list node) {
		for _, member := range added {
			GroupSpec{Services: service.All[:]}.addMember(list, member)
		}
	}
	if list != nil {
		e.add(list, build)
	} else if len(added) > 0 {
		e.add(group, func(n node) { build(n.child("list")) })
	}
}

func (c *GroupEdit) dispatchers(e *editor, group *xmltree.Element) {
	if c.Dispatchers == nil {
		return
	}
	for _, rule := range path(group, commonPolicyNS, "ruleset", "rule") {
		if rule.Get("id") == dispatchersRule {
			e.remove(rule)
		}
	}
	if users := *c.Dispatchers; len(users) > 0 {
		e.addRule(group, dispatchersRule, func(rule node) {
			GroupSpec{Services: service.All[:]}.addRule(rule, RuleSpec{users, DispatcherActions})
		})
	}
}

func (c *GroupEdit) removeFromRules(e *editor, group *xmltree.Element) {
	if c.RemovedFromRules == "" {
		return
	}
	for _, rule := range path(group, commonPolicyNS, "ruleset", "rule") {
		var gone []*xmltree.Element
		for _, identity := range path(rule, commonPolicyNS, "conditions", "identity") {
			named := slices.DeleteFunc(slices.Clone(identity.All(commonPolicyNS, "one")), func(one *xmltree.Element) bool {
				id, _ := ident.ParseUser(one.Get("id")) // a malformed one names nobody
				return id != c.RemovedFromRules
			})
			if gone = append(gone, named...); len(named) > 0 && len(named) == len(identity.Children) {
				gone = []*xmltree.Element{rule} // it would match nobody, so remove the whole rule
				break
			}
		}
		e.remove(gone...)
	}
}

func (c *GroupEdit) area(e *editor, group *xmltree.Element, local string, shapes *[]Shape) {
	if shapes == nil {
		return
	}
	e.remove(group.All(GroupInfoNS, local)...)
	if len(*shapes) > 0 {
		e.add(group, func(n node) { addShapes(n.childIn(GroupInfoNS, local), GroupInfoNS, *shapes, c.RadiusUnit) })
	}
}

// RegroupRequest builds the GMOP body that asks for a temporary group. Without
// services it leaves them to the GMS.
func RegroupRequest(id ident.Group, name string, constituents []ident.Group, services []service.ID) string {
	root := newRoot(GMOPNS, "document")
	group := root.child("request").child("group-regroup-creation").child("group").attr("xmlns", ListServiceNS).
		child("list-service").attr("uri", string(id))
	if name != "" {
		group.child("display-name").text(name)
	}
	if len(services) > 0 {
		supported := group.childIn(omaExtensionsNS, "supported-services")
		for _, svc := range services {
			addService(supported, svc)
		}
	}
	addConstituents(group.childIn(GroupInfoNS, "on-network-temporary"), constituents)
	return root.document()
}

func addConstituents(parent node, ids []ident.Group) {
	list := parent.childIn(GroupInfoNS, "constituent-MCPTT-group-IDs")
	for _, id := range ids {
		list.childIn(GroupInfoNS, "constituent-MCPTT-group-ID").text(string(id))
	}
}
