package partner

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/tables"
	"mcxd/mcserver/internal/userrecord"
)

// GroupChanged applies a group's list of partners, which can end the affiliation of a
// partner's user who is still a member.
func (o *Owning) GroupChanged(tx *store.Tx, id ident.Group, after *policy.Group) {
	for _, svc := range service.All {
		if after != nil && after.Partners[svc] != nil {
			isOurs := func(user ident.User) bool { return o.db.ServingPartner(tx, svc, user) == nil }
			o.records.Enforce(tx, svc, slices.DeleteFunc(o.db.AffiliatedTo(tx, svc, id), isOurs)...)
		}
	}
}

// ReviewUsers ends the affiliations, in either direction, with partners that are no longer configured.
func ReviewUsers(tx *store.Tx, db *tables.Tables, records *userrecord.Records) {
	var affected []model.UserKey
	for key, u := range db.Users.All(tx) {
		if _, id := key.Split(); u.OfPartner() && !db.InPartnerDomain(ident.URI(id)) {
			affected = append(affected, key)
		}
	}
	for key := range db.RemoteAffiliations.All(tx) {
		if svc, group, user := key.Split(); !db.InPartnerDomain(ident.URI(group)) {
			affected = append(affected, model.Scope(svc, user))
		}
	}
	for _, key := range affected {
		svc, user := key.Split()
		records.Enforce(tx, svc, user)
	}
}
