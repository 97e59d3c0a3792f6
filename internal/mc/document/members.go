package document

import (
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// EntryID returns the ID in one service of an entry of the member list, or "" if
// that is malformed.
func EntryID(entry *xmltree.Element, svc service.ID) ident.User {
	user, _ := ident.ParseUser(idElement(entry, svc).Get("uri"))
	return user
}

// idElement returns the element whose uri is the member's ID in the service. That is the entry
// itself, unless it has a separate ID for the service.
func idElement(entry *xmltree.Element, svc service.ID) *xmltree.Element {
	if own := entry.Child(GroupInfoNS, groupNames[svc].memberID); own != nil {
		return own
	}
	return entry
}

// members fills the member lists of the group's services. The IDs of the other
// services are checked too, so that enabling one later cannot fail on them.
func (r *groupReader) members(list *xmltree.Element) {
	var (
		entries = make([]*xmltree.Element, 0, len(children(list)))
		members [service.Count][]policy.Member // nil while a service's list equals that of MCPTT
		lists   [service.Count]policy.Roster
	)
	members[service.MCPTT] = make([]policy.Member, 0, cap(entries))
	for _, e := range children(list) {
		if e.Is(ListServiceNS, "external") {
			r.externalList(e, e.Get("anchor"))
		} else if views, ok := r.entry(e); ok {
			for svc, member := range views {
				if members[svc] == nil && member != views[service.MCPTT] {
					members[svc] = append(make([]policy.Member, 0, cap(entries)), members[service.MCPTT][:len(entries)]...)
				}
				if members[svc] != nil {
					members[svc] = append(members[svc], member)
				}
			}
			entries = append(entries, e)
		}
	}
	for _, svc := range service.All {
		if members[svc] == nil {
			members[svc] = members[service.MCPTT]
		}
		if same := slices.IndexFunc(lists[:svc], func(r policy.Roster) bool { return r.Holds(members[svc]) }); same >= 0 {
			lists[svc] = lists[same]
		} else if lists[svc] = policy.NewRoster(members[svc]...); lists[svc].Len() < len(entries) {
			r.refuseDuplicate(svc, entries, members[svc])
		}
		if r.group.Services[svc] {
			r.group.Rosters[svc] = lists[svc]
		}
	}
}

func (r *groupReader) refuseDuplicate(svc service.ID, entries []*xmltree.Element, members []policy.Member) {
	first := make(map[ident.User]int, len(members))
	for i, member := range members {
		if j, seen := first[member.ID]; seen {
			r.refuse(idElement(entries[i], svc), PhraseDuplicate,
				"%s is already the %s ID of the entry on line %d; remove or change one",
				member.ID, svc.Names().Title, r.doc.Line(entries[j].Start))
			return
		}
		first[member.ID] = i
	}
}

// entry returns the member's values in each service.
func (r *groupReader) entry(e *xmltree.Element) (views [service.Count]policy.Member, ok bool) {
	uri, ok := r.uri(e, e.Get("uri"))
	common := policy.Member{
		ID: ident.User(uri), ParticipantType: strings.Clone(e.Child(GroupInfoNS, "participant-type").Value()),
	}
	if p := e.Child(GroupInfoNS, "user-priority"); p != nil {
		common.Priority = priority(p.Value())
	}
	common.AffiliationRequired = e.Child(GroupInfoNS, "on-network-affiliation-to-group-required") != nil
	common.ReceiveOnly = e.Child(GroupInfoNS, "on-network-recvonly") != nil
	for _, svc := range service.All {
		views[svc] = common
		views[svc].Required = e.Child(GroupInfoNS, callNames[svc].required) != nil
		if own := idElement(e, svc); own != e && own.Get("uri") != e.Get("uri") {
			id, valid := r.uri(own, own.Get("uri"))
			views[svc].ID, ok = ident.User(id), ok && valid
		}
	}
	r.memberSettings(e, &views)
	return views, ok
}

// memberSettings applies the values that an entry has for single services.
func (r *groupReader) memberSettings(entry *xmltree.Element, views *[service.Count]policy.Member) {
	var seen serviceSet
	for _, e := range entry.All(ExtensionNS, "member-settings") {
		for _, svc := range servicesOf(e) {
			if seen[svc] {
				r.refuse(e, PhraseDuplicate, "the entry %s has two <member-settings> for %s; merge them",
					views[service.MCPTT].ID, svc)
			}
			seen[svc] = true
			if p := e.Child(ExtensionNS, "user-priority"); p != nil {
				views[svc].Priority = priority(p.Value())
			}
			if t := e.Child(ExtensionNS, "participant-type"); t != nil {
				views[svc].ParticipantType = strings.Clone(t.Value())
			}
		}
	}
}
