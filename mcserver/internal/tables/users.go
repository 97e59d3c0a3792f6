package tables

import (
	"cmp"
	"iter"
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/sip"
)

// Users is the table of users, with its indexes.
type Users struct {
	store.ReadOnly[model.UserKey, model.User]
	// ByAlias finds the users that have activated an alias, or could take it over.
	ByAlias *store.Index[model.AliasKey, model.UserKey, model.User]
	// ByIMPU finds the users that have a client with that public user identity.
	ByIMPU  *store.Index[ident.URI, model.UserKey, model.User]
	byGroup [service.Count]*store.Index[ident.Group, model.UserKey, model.User]
}

func indexUsers(table *store.Table[model.UserKey, model.User]) Users {
	users := Users{
		ReadOnly: table.ReadOnly(),
		ByAlias: store.NewIndex(table, func(key model.UserKey, u *model.User) (aliases []model.AliasKey) {
			named := u.ActiveAliases()
			for i := range u.Clients {
				named = append(named, u.Clients[i].TakeOverPossible...)
			}
			for _, alias := range named {
				svc, _ := key.Split()
				aliases = append(aliases, model.Scope(svc, alias))
			}
			return aliases
		}),
		ByIMPU: store.NewIndex(table, func(_ model.UserKey, u *model.User) (impus []ident.URI) {
			for i := range u.Clients {
				if impu := u.Clients[i].Endpoint.Identity.URI; impu != "" {
					impus = append(impus, impu)
				}
			}
			return impus
		}),
	}
	for _, svc := range service.All {
		prefix := string(model.Scope(svc, ident.User("")))
		users.byGroup[svc] = store.NewIndex(table, func(key model.UserKey, u *model.User) (groups []ident.Group) {
			for i := 0; i < len(u.Clients) && strings.HasPrefix(string(key), prefix); i++ {
				groups = slices.Grow(groups, len(u.Clients[i].Affiliations))
				for _, a := range u.Clients[i].Affiliations {
					groups = append(groups, a.Group)
				}
			}
			return groups
		})
	}
	return users
}

// In visits the users that are affiliated to a group, in order.
func (u *Users) In(r store.Reader, svc service.ID, group ident.Group) iter.Seq2[model.UserKey, *model.User] {
	return u.byGroup[svc].Find(r, group)
}

// User returns a user's record, or nil.
func (t *Tables) User(r store.Reader, svc service.ID, id ident.User) *model.User {
	return t.Users.Get(r, model.Scope(svc, id))
}

// AffiliatedTo lists the affiliated users of each group in turn, so a user can occur twice.
func (t *Tables) AffiliatedTo(r store.Reader, svc service.ID, groups ...ident.Group) (users []ident.User) {
	for _, group := range groups {
		for key := range t.Users.In(r, svc, group) {
			_, user := key.Split()
			users = append(users, user)
		}
	}
	return users
}

// AffiliatedClients visits every client that is affiliated to a group, with its user.
func (t *Tables) AffiliatedClients(
	r store.Reader, svc service.ID, id ident.Group,
) iter.Seq2[ident.User, *model.Client] {
	return func(yield func(ident.User, *model.Client) bool) {
		for key, u := range t.Users.In(r, svc, id) {
			_, user := key.Split()
			for i := range u.Clients {
				if u.Clients[i].Affiliation(id) != nil && !yield(user, &u.Clients[i]) {
					return
				}
			}
		}
	}
}

// AliasUsers lists the users that have activated an alias, the earliest first.
func (t *Tables) AliasUsers(r store.Reader, svc service.ID, alias ident.URI) (users []model.AliasUser) {
	for key, u := range t.Users.ByAlias.Find(r, model.Scope(svc, alias)) {
		if since := u.ActivatedSince(alias); since != 0 {
			_, id := key.Split()
			users = append(users, model.AliasUser{User: id, Since: since})
		}
	}
	slices.SortStableFunc(users, func(a, b model.AliasUser) int { return cmp.Compare(a.Since, b.Since) })
	return users
}

// IsOwnIdentity reports whether a SIP identity counts as the user's with no token and no binding.
func (t *Tables) IsOwnIdentity(id sip.Identity, user ident.User) bool {
	return !t.RequireToken && id == sip.Identity{URI: ident.URI(user)}
}

// EndpointsOf lists where a user can be reached in a service.
func (t *Tables) EndpointsOf(r store.Reader, svc service.ID, id ident.User) []sip.Endpoint {
	var endpoints []sip.Endpoint
	for _, c := range t.User(r, svc, id).AllClients() {
		if c.Reachable() {
			endpoints = append(endpoints, c.Endpoint)
		}
	}
	if own := (sip.Identity{URI: ident.URI(id)}); len(endpoints) == 0 && t.IsOwnIdentity(own, id) {
		endpoints = append(endpoints, sip.Endpoint{Identity: own})
	}
	return endpoints
}
