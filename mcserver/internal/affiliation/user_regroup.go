package affiliation

import (
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// AffiliateRegroupedUsers affiliates the new members of a user regroup at the GMS (TS 23.280 10.2.3).
func (s *Affiliations) AffiliateRegroupedUsers(tx *store.Tx, svc service.ID, before, after *policy.Group) {
	if after == nil || !after.Temporary {
		return
	}
	for user := range after.Members(svc) {
		if e := s.records.Begin(tx, svc, user); len(e.Clients) > 0 && (before == nil || !before.HasMember(svc, user)) {
			for i := range e.Clients {
				e.Affiliate(&e.Clients[i], after.ID)
			}
			e.Save()
		}
	}
}
