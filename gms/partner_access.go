package gms

import (
	"cmp"
	"slices"

	"mcxd/gms/internal/access"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/xcap"
)

// sharedWith returns a group with only the services in which it permits all of those other systems.
// It refuses a group that has no such service.
func sharedWith(group *policy.Group, domains ...string) (*policy.Group, error) {
	if len(domains) == 0 {
		return group, nil
	}
	shared := *group
	for _, domain := range domains {
		for _, svc := range service.All {
			shared.Services[svc] = shared.PermitsPartner(svc, domain)
		}
		if !slices.Contains(shared.Services[:], true) {
			return nil, access.Forbid("group %s does not permit the partner %s; add that to its <partner-systems>",
				group.ID, domain)
		}
	}
	return &shared, nil
}

// excludesPartner reports whether a temporary group is hidden from a partner: the partner owns none
// of its constituents, and one of them does not permit the partner.
func (g *groups) excludesPartner(r store.Reader, group *policy.Group, domain string) (excluded bool) {
	for _, id := range group.Constituents {
		if constituent := g.table.Get(r, id); constituent != nil {
			_, err := sharedWith(constituent.policy, domain)
			excluded = excluded || err != nil
		} else if id.Domain() == domain {
			return false
		}
	}
	return excluded
}

// readByPartner returns a group as a partner's server, or one of the partner's users, sees it.
func (g *groups) readByPartner(r store.Reader, who *access.Caller, at xcap.Path) (*xcap.Document, error) {
	peer := who.Partner()
	if !isByID(at) {
		return nil, access.Forbid("%s may read a group only at global/byGroupID/ID", peer)
	}
	record := g.find(r, at)
	if who.ID() == "" {
		record = cmp.Or(g.server.pending.pendingDocument(r, who, ident.Group(at.Name)), record)
	}
	if record == nil {
		return nil, nil
	}
	shared, err := sharedWith(record.policy, peer.Domain)
	if err != nil {
		return nil, err
	}
	if g.excludesPartner(r, record.policy, peer.Domain) {
		return nil, access.Forbid("a constituent of %s does not permit the partner %s", record.policy.ID, peer.Domain)
	}
	doc := &xcap.Document{ETag: record.ETag, Body: record.Body}
	if who.ID() != "" && !record.ownedBy(who) {
		user := *who
		for _, svc := range service.All {
			user.Groups[svc] = !record.policy.Services[svc] || shared.Services[svc]
		}
		if doc, err = g.view(r, &user, at, record); err != nil || doc.Render != nil {
			return doc, err
		}
	}
	if !peer.ShareMembers {
		doc.View, doc.Render = "for "+peer.Domain, func() string {
			return record.template().View(slices.DeleteFunc(slices.Concat(record.members, record.nonMemberReaders()),
				func(user ident.User) bool { return !peer.SpeaksFor(user) }))
		}
	}
	return doc, nil
}
