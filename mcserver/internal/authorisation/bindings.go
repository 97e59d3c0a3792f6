package authorisation

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/request"
	"mcxd/sip"
)

// UsersAt is part of policy.BindingSource.
func (a *Authoriser) UsersAt(r store.Reader, svc service.ID, impu ident.URI, claimed bool) (users []ident.User) {
	proved := func(c model.Client) bool { return c.Authorised && c.Endpoint.Identity == sip.Identity{URI: impu} }
	for key, u := range a.db.Users.ByIMPU.Find(r, impu) {
		if in, user := key.Split(); in == svc && (claimed || slices.ContainsFunc(u.Clients, proved)) {
			users = append(users, user)
		}
	}
	return users
}

// IMPUsOf is part of policy.BindingSource.
func (a *Authoriser) IMPUsOf(r store.Reader, svc service.ID, user ident.User) (impus []ident.URI) {
	for _, c := range a.db.User(r, svc, user).AllClients() {
		if c.Reachable() {
			impus = append(impus, c.Endpoint.Identity.URI)
		}
	}
	return impus
}

// ObserveBindings is part of policy.BindingSource.
func (a *Authoriser) ObserveBindings(seen func(ident.User, []ident.URI)) { a.seen = seen }

// observeToken reports the IMPUs from which a request has brought a user's token.
func (a *Authoriser) observeToken(r store.Reader, q *request.Request) {
	if q.Bearer != "" {
		a.seen(q.Bearer, q.Identities(r))
	}
}
