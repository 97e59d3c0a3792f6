package document

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// ReadProfile returns the policy of a user profile (TS 24.484). The user is its
// XUI-URI. The caller checks that against the XUI in the document's path, and
// refuses a difference with PhraseProfileURI.
func ReadProfile(svc service.ID, doc *xmltree.Document, opts Options) (*policy.Profile, error) {
	r := profileReader{
		reader{Options: opts, doc: doc, subject: svc.Names().Title + " profile"}, svc, svc.Names().ProfileNS,
	}
	root := doc.Root
	if !root.Is(r.space, profileRoot(svc)) {
		return nil, r.violation(root, "", fmt.Sprintf("the root must be <%s> in the namespace %s", profileRoot(svc), r.space))
	}
	user, err := ident.ParseUser(root.Get("XUI-URI"))
	if err != nil {
		return nil, r.violation(root, PhraseProfileURI, "XUI-URI: "+err.Error())
	}
	r.subject += " of " + string(user)
	p := &policy.Profile{
		User:        user,
		Name:        strings.Clone(root.Child(r.space, "Name").Value()),
		Index:       number(root.Get("user-profile-index")),
		Disabled:    !boolean(root.Child(r.space, "Status"), true),
		Preselected: root.Child(r.space, "Pre-selected-indication") != nil,
		Groups:      r.groups(listedGroups(svc, root)),
		Implicit:    r.groups(path(root, r.space, "OnNetwork", "ImplicitAffiliations", "entry", "uri-entry")),
		Rights:      r.rights(user),
		Aliases:     r.entries(r.anywhere("FunctionalAliasList")),
	}
	if names := path(root, r.space, "Common", "MissionCriticalOrganization"); len(names) > 0 {
		p.Organization = strings.Clone(names[0].Value())
	}
	r.groupCalls(p)
	if n2 := path(root, r.space, "OnNetwork", "MaxAffiliationsN2"); len(n2) > 0 {
		p.N2 = number(n2[0].Value())
		p.ZeroN2 = p.N2 == 0
	}
	if limits := r.anywhere("user-max-simultaneous-authorizations"); len(limits) > 0 {
		p.MaxDevices = number(limits[0].Value())
	}
	r.checkPriorities()
	r.checkPlaces(root, inProfile)
	if r.refusal != nil {
		return nil, r.refusal
	}
	return p, nil
}

const dedicatedGroup = "DedicatedGroup"

type profileReader struct {
	reader
	svc   service.ID
	space string
}

func profileRoot(svc service.ID) string { return svc.String() + "-user-profile" }

// groupSteps returns the two elements between OnNetwork and a group's uri-entry.
// MCPTT has one outer element for all groups, and the others one for each.
func groupSteps(svc service.ID) (outer, inner string) {
	title := svc.Names().Title
	if svc == service.MCPTT {
		return title + "GroupInfo", "entry"
	}
	return title + "GroupInfo", title + "-Group-ID"
}

func listedGroups(svc service.ID, root *xmltree.Element) []*xmltree.Element {
	outer, inner := groupSteps(svc)
	return path(root, svc.Names().ProfileNS, "OnNetwork", outer, inner, "uri-entry")
}

// groupURI supplies the scheme that some clients' own profiles leave out.
func groupURI(e *xmltree.Element) string {
	text := e.Value()
	if strings.Contains(text, "@") && !strings.Contains(text, ":") {
		return "sip:" + text
	}
	return text
}

// groups drops repeats: a profile may list a group under several headings.
func (r *profileReader) groups(elements []*xmltree.Element) []ident.Group {
	return unique[ident.Group](&r.reader, elements, groupURI)
}

// anywhere finds an extension whose place the schema leaves open: in the root,
// Common or OnNetwork, or in an anyExt of theirs.
func (r *profileReader) anywhere(local string) []*xmltree.Element {
	root := r.doc.Root
	var found []*xmltree.Element
	parents := slices.Concat(root.All(r.space, "OnNetwork"), root.All(r.space, "Common"), []*xmltree.Element{root})
	for _, parent := range parents {
		for e := range extended(parent) {
			if e.Is(r.space, local) {
				found = append(found, e)
			}
		}
	}
	return found
}

func (r *profileReader) groupCalls(p *policy.Profile) {
	title := r.svc.Names().Title
	for _, call := range r.anywhere(title + "-group-call") {
		p.MaxCalls = cmp.Or(p.MaxCalls, number(call.Child(r.space, "MaxSimultaneousCallsN6").Value()))
		r.dedicated(&p.AlertGroup, path(call, r.space, "EmergencyAlert", "entry"))
		r.dedicated(&p.EmergencyGroup, path(call, r.space, "EmergencyCall", title+"GroupInitiation", "entry"))
		r.dedicated(&p.PerilGroup, path(call, r.space, "ImminentPerilCall", title+"GroupInitiation", "entry"))
	}
	r.dedicated(&p.AlertGroup, path(r.doc.Root, r.space, "Common", "GroupEmergencyAlert", "entry")) // MCData's
}

// dedicated sets group from the first entry whose entry-info is DedicatedGroup, unless it is already set.
func (r *profileReader) dedicated(group *ident.Group, entries []*xmltree.Element) {
	for _, entry := range entries {
		if *group == "" && strings.TrimSpace(entry.Get("entry-info")) == dedicatedGroup {
			uri, _ := r.uri(entry, groupURI(entry.Child(r.space, "uri-entry")))
			*group = ident.Group(uri)
		}
	}
}

func (r *profileReader) checkPriorities() {
	for _, call := range r.anywhere(r.svc.Names().Title + "-group-call") {
		for _, e := range call.All(r.space, "Priority") {
			if number(e.Value()) > maxPriority {
				r.refuse(e, PhrasePriority, "<Priority> is %s; write 0 to %d", e.Value(), maxPriority)
			}
		}
	}
}

func (r *profileReader) rights(user ident.User) (rights policy.Right) {
	for _, rule := range path(r.doc.Root, commonPolicyNS, "ruleset", "rule") {
		if !r.applies(rule, user) {
			continue
		}
		for e := range extended(rule.Child(commonPolicyNS, "actions")) {
			if boolean(e, false) {
				rights |= rightOf(e, r.svc)
			}
		}
	}
	if r.svc == service.MCData && rights&policy.CancelEmergencyAlert != 0 {
		rights |= policy.CancelEmergency // for which MCData has no element
	}
	return rights
}

// applies evaluates a rule's conditions for the profile's own user. Only an
// identity can be evaluated once and for all; any other condition is false.
func (r *profileReader) applies(rule *xmltree.Element, user ident.User) bool {
	return !slices.ContainsFunc(children(rule.Child(commonPolicyNS, "conditions")), func(e *xmltree.Element) bool {
		return !e.Is(commonPolicyNS, "identity") || !r.identity(e).Has(user)
	})
}
