package document

import (
	"slices"
	"strconv"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// GroupSpec describes a group document. A field with the zero value is omitted, except that
// protection is written as false, because an absent element means true.
type GroupSpec struct {
	ID       ident.Group
	Name     string
	Services []service.ID
	Members  []MemberSpec
	Rules    []RuleSpec
	// Settings apply to each of the services.
	Settings policy.Settings
	// Calls applies to each service that has the element. Encodings are for audio.
	Calls                              policy.CallSettings
	KeepAffiliated, KeepLastAffiliated []ident.URI
	// Broadcast makes a user-broadcast group, unless there are Subordinates.
	Broadcast                   bool
	Disabled, PreconfiguredOnly bool
	MaxMembers                  int
	Subordinates                []ident.Group
	// Permitted and Mandatory each list the corners of polygons.
	Permitted, Mandatory [][]geo.Point
}

// MemberSpec describes a member that has one ID for all services.
type MemberSpec struct {
	ID                                         ident.User
	Name, ParticipantType                      string
	Priority                                   uint8
	AffiliationRequired, Required, ReceiveOnly bool
}

// RuleSpec grants actions to the users, or to all members if it names none.
type RuleSpec struct {
	Users   []ident.User
	Actions policy.Action
}

// Path returns a place for the document in its owner's tree, below the XCAP root.
func (s GroupSpec) Path(owner ident.User) string {
	return usersPath(GroupAUID, string(owner), ident.URI(s.ID).Name()+".xml")
}

// XML builds the document.
func (s GroupSpec) XML() string {
	root := newRoot(ListServiceNS, "group")
	group := root.child("list-service").attr("uri", string(s.ID))
	if s.Name != "" {
		group.child("display-name").text(s.Name)
	}
	list := group.child("list")
	for _, member := range s.Members {
		s.addMember(list, member)
	}
	if len(s.Rules) > 0 {
		ruleset := group.childIn(commonPolicyNS, "ruleset") // first, as OMA XDM Group asks
		for i, rule := range s.Rules {
			s.addRule(ruleset.childIn(commonPolicyNS, "rule").attr("id", "rule-"+strconv.Itoa(i+1)), rule)
		}
	}
	supported := group.childIn(omaExtensionsNS, "supported-services")
	for _, svc := range s.Services {
		addService(supported, svc)
		addSettings(group, svc, s.Settings)
		addCallSettings(group, svc, s.Calls)
	}
	s.addCallRules(group)
	if s.Disabled {
		group.childIn(GroupInfoNS, "on-network-disabled")
	}
	if s.PreconfiguredOnly {
		group.childIn(GroupInfoNS, "preconfigured-group-use-only").boolean(true)
	}
	addArea(group, "permitted-geographic-area", s.Permitted)
	addArea(group, "mandatory-geographic-area", s.Mandatory)
	s.addExtensions(group)
	return root.document()
}

func (s GroupSpec) addMember(list node, member MemberSpec) {
	entry := list.child("entry").attr("uri", string(member.ID))
	if member.Name != "" {
		entry.childIn(resourceListsNS, "display-name").text(member.Name)
	}
	if member.Priority != 0 {
		entry.childIn(GroupInfoNS, "user-priority").number(int(member.Priority))
	}
	if member.ParticipantType != "" {
		entry.childIn(GroupInfoNS, "participant-type").text(member.ParticipantType)
	}
	if member.AffiliationRequired {
		entry.childIn(GroupInfoNS, "on-network-affiliation-to-group-required")
	}
	if member.ReceiveOnly {
		entry.childIn(GroupInfoNS, "on-network-recvonly")
	}
	for _, svc := range s.Services {
		if local := callNames[svc].required; local != "" && member.Required {
			entry.childIn(GroupInfoNS, local)
		}
		if local := groupNames[svc].memberID; local != "" {
			entry.childIn(GroupInfoNS, local).attr("uri", string(member.ID))
		}
	}
}

func (s GroupSpec) addRule(e node, rule RuleSpec) {
	conditions := e.childIn(commonPolicyNS, "conditions")
	if len(rule.Users) == 0 {
		conditions.child("is-list-member")
	} else {
		identity := conditions.childIn(commonPolicyNS, "identity")
		for _, user := range rule.Users {
			identity.childIn(commonPolicyNS, "one").attr("id", string(user))
		}
	}
	actions := e.childIn(commonPolicyNS, "actions")
	for _, known := range actionElements {
		if rule.Actions&known.action != 0 &&
			slices.ContainsFunc(s.Services, func(svc service.ID) bool { return known.services[svc] }) {
			actions.childIn(known.space, known.local).boolean(true)
		}
	}
}

func addService(supported node, svc service.ID) {
	enabler := svc.Names().ICSI
	if svc == service.MCData {
		enabler += ".sds" // MCData is enabled by its sub-services
	}
	e := supported.childIn(omaExtensionsNS, "service").attr("enabler", enabler)
	if media := groupNames[svc].media; media != "" {
		e.childIn(omaExtensionsNS, "group-media").childIn(GroupInfoNS, media)
	}
}

// addSettings writes no maximum duration for a prearranged group, because some clients reject a
// document that has one.
func addSettings(group node, svc service.ID, settings policy.Settings) {
	names := &groupNames[svc]
	if names.prearranged != "" {
		group.childIn(GroupInfoNS, names.prearranged).boolean(settings.Prearranged)
	}
	if settings.Priority != 0 {
		group.childIn(GroupInfoNS, names.priority).number(int(settings.Priority))
	}
	group.childIn(GroupInfoNS, names.protectMedia).boolean(settings.ProtectMedia)
	group.childIn(GroupInfoNS, names.protectControl).boolean(settings.ProtectControl)
}

func addCallSettings(group node, svc service.ID, calls policy.CallSettings) {
	names := &callNames[svc]
	if names.maxDuration != "" && calls.MaxDuration > 0 {
		group.childIn(GroupInfoNS, names.maxDuration).duration(calls.MaxDuration)
	}
	if names.hangTimer != "" && calls.HangTimer > 0 {
		group.childIn(GroupInfoNS, names.hangTimer).duration(calls.HangTimer)
	}
	if len(names.encodings) > 0 && len(calls.Encodings) > 0 {
		list := group.childIn(GroupInfoNS, names.encodings[0])
		for _, name := range calls.Encodings {
			list.childIn(GroupInfoNS, "encoding").attr("name", name)
		}
	}
}

// addCallRules writes the call settings that apply to all services.
func (s GroupSpec) addCallRules(group node) {
	if s.Calls.MaxParticipants > 0 {
		group.childIn(GroupInfoNS, "on-network-max-participant-count").number(s.Calls.MaxParticipants)
	}
	if s.Calls.MinAffiliated > 0 {
		group.childIn(GroupInfoNS, "on-network-minimum-number-of-affiliated-members").number(s.Calls.MinAffiliated)
	}
	if s.Broadcast && len(s.Subordinates) == 0 {
		group.childIn(GroupInfoNS, "level-within-user-hierarchy").number(1)
	}
	addAliasList(group, "forbidden-deaffiliation-FAs", s.KeepAffiliated)
	addAliasList(group, "forbidden-deaffiliation-if-last-FAs", s.KeepLastAffiliated)
}

func addAliasList(group node, local string, aliases []ident.URI) {
	if len(aliases) == 0 {
		return
	}
	list := group.childIn(GroupInfoNS, local)
	for _, alias := range aliases {
		list.childIn(GroupInfoNS, "entry").childIn(GroupInfoNS, "uri-entry").text(string(alias))
	}
}

func addArea(group node, local string, polygons [][]geo.Point) {
	if len(polygons) == 0 {
		return
	}
	area := group.childIn(GroupInfoNS, local)
	for _, corners := range polygons {
		shape := area.childIn(GroupInfoNS, "PolygonArea")
		for _, p := range corners {
			lat, lon := p.Codes()
			addPoint(shape, GroupInfoNS, "Corner", lat, lon)
		}
	}
}

func (s GroupSpec) addExtensions(group node) {
	if s.MaxMembers > 0 {
		group.childIn(ExtensionNS, "max-members").number(s.MaxMembers)
	}
	if len(s.Subordinates) > 0 {
		list := group.childIn(ExtensionNS, "subordinate-groups")
		for _, id := range s.Subordinates {
			list.childIn(ExtensionNS, "subordinate").attr("uri", string(id))
		}
	}
}
