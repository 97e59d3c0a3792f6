package userrecord

import (
	"context"
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/rules"
)

// GroupChanged applies the rules to the users whom a group's new policy may affect.
func (r *Records) GroupChanged(tx *store.Tx, svc service.ID, id ident.Group, before, after *policy.Group) {
	affected := r.db.AffiliatedTo(tx, svc, id)
	inRegroup := r.db.Regroups.Containing(tx, id) != ""
	for _, g := range [...]*policy.Group{before, after} {
		inRegroup = inRegroup || g != nil && (g.Temporary || len(g.Regrouped) > 0)
	}
	if after != nil && !after.Disabled && !inRegroup {
		affected = slices.DeleteFunc(affected, func(user ident.User) bool { return after.HasMember(svc, user) })
	}
	for _, g := range [...]*policy.Group{before, after} {
		if rules.HasArea(g) {
			affected = slices.AppendSeq(affected, g.Members(svc))
		}
		if g != nil {
			affected = append(affected, r.db.AffiliatedTo(tx, svc, g.Constituents...)...)
		}
	}
	for _, regroup := range r.db.Regroups.ByPreconfigured.Find(tx, id) {
		if regroup.Service == svc {
			affected = append(affected, r.db.UsersOf(tx, regroup)...)
		}
	}
	r.Enforce(tx, svc, affected...)
}

// fetchRetry is the time between attempts to fetch the policy of stored records.
const fetchRetry = time.Second

// FetchUnknownPolicy fetches from a remote GMS the policy that stored records lack, and
// then applies it to them. It returns when that is done or the context ends.
func (r *Records) FetchUnknownPolicy(ctx context.Context) {
	lacking := map[model.UserKey][]policy.Ref{}
	r.db.Store.View(func(st store.Reader) {
		for key, u := range r.db.Users.All(st) {
			svc, id := key.Split()
			if refs := r.db.UnknownPolicy(st, svc, id, u); len(refs) > 0 {
				lacking[key] = refs
			}
		}
	})
	for len(lacking) > 0 && ctx.Err() == nil {
		for key, refs := range lacking {
			enforce := func(tx *store.Tx) error {
				svc, id := key.Split()
				r.Enforce(tx, svc, id)
				return nil
			}
			if ctx.Err() == nil && r.db.RemoteGMS().Know(refs...) == nil && r.db.Store.Update(enforce) == nil {
				delete(lacking, key)
			}
		}
		select {
		case <-ctx.Done():
		case <-time.After(fetchRetry):
		}
	}
}
