package document

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// Relist changes which groups a profile lists, and keeps every other byte. The profile must have
// passed ReadProfile. A group that is in both join and leave is removed.
func Relist(svc service.ID, source string, join, leave []ident.Group, servers Settings) (string, error) {
	return edit(source, func(e *editor) {
		root, space := e.doc.Root, svc.Names().ProfileNS
		index, skipped := 0, slices.Clone(leave)
		for _, uri := range listedGroups(svc, root) {
			id, _ := ident.ParseGroup(groupURI(uri)) // a malformed one matches no group
			entry := uri.Parent
			index, skipped = max(index, number(entry.Get("index"))), append(skipped, id)
			if svc != service.MCPTT {
				entry = entry.Parent
			}
			if slices.Contains(leave, id) {
				e.remove(entry)
			}
		}
		var added []*policy.Group
		for _, id := range join {
			if !slices.Contains(skipped, id) {
				added = append(added, &policy.Group{ID: id})
			}
		}
		next := func() int { index++; return index }
		outer, inner := groupSteps(svc)
		switch lists, onNetwork := path(root, space, "OnNetwork", outer), root.Child(space, "OnNetwork"); {
		case added == nil:
		case svc == service.MCPTT && len(lists) > 0:
			e.add(lists[0], func(list node) {
				for _, group := range added {
					list.entry(inner, next(), string(group.ID))
				}
			})
		case onNetwork != nil:
			e.add(onNetwork, func(n node) { addGroupInfo(n, svc, added, 1, servers, next) })
		default:
			e.add(root, func(n node) { addGroupInfo(n.child("OnNetwork").index(1), svc, added, 1, servers, next) })
		}
	})
}
