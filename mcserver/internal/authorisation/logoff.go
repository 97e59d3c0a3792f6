package authorisation

import (
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/request"
	"mcxd/sip"
)

// LogOff removes the matching clients of a user, with their affiliations (TS 24.379 7.3.5).
func (a *Authoriser) LogOff(tx *store.Tx, svc service.ID, user ident.User, match func(*model.Client) bool) {
	e := a.records.Begin(tx, svc, user)
	ended := slices.DeleteFunc(slices.Clone(e.Clients), func(c model.Client) bool { return !match(&c) })
	if len(ended) == 0 {
		return
	}
	for i := range ended {
		e.RemoveClient(ended[i].ID)
	}
	// Clients that only a remote change has named are removed with the user's last real client.
	for len(e.Clients) > 0 && !slices.ContainsFunc(e.Clients, func(c model.Client) bool { return c.Reachable() }) {
		e.RemoveClient(e.Clients[0].ID)
	}
	e.Save()
	for i := range ended {
		a.options.Location.Forget(tx, ended[i].Endpoint.Identity, func(r *model.LocationReport) bool {
			return r.IsFrom(&ended[i]) || r.From.Binding == "" && r.Client == ""
		})
	}
}

// logOffPreviousUsers logs off, from every service, whoever used the client before the user
// that has just shown its token there. Otherwise the new user's requests could count as theirs.
func (a *Authoriser) logOffPreviousUsers(tx *store.Tx, q *request.Request, user ident.User, client *model.Client) {
	if q.Claims == nil {
		return
	}
	at := client.Endpoint
	for _, key := range a.db.Users.ByIMPU.Keys(tx, at.Identity.URI) {
		svc, other := key.Split()
		named := q.Claims.Users[svc]
		// In a service that the token says nothing about, another ID may be the same person's.
		if other == user || other == named || named == "" && a.db.Policy.Profile(tx, q.Service, other) == nil {
			continue
		}
		a.LogOff(tx, svc, other, func(c *model.Client) bool {
			return c.Endpoint.Identity == at.Identity &&
				(c.ID == client.ID || at.Binding != "" && c.Endpoint.Binding == at.Binding)
		})
	}
}

// SettingsExpired logs off the client whose poc-settings publication has ended.
func (a *Authoriser) SettingsExpired(tx *store.Tx, resource sip.Resource) {
	target := model.TargetOf(resource)
	a.LogOff(tx, target.Service, target.User, func(c *model.Client) bool { return c.ID == target.Client })
}

// Unregistered is part of sip.Application. It logs off the clients of a registration that has ended.
func (a *Authoriser) Unregistered(tx *store.Tx, ended sip.Endpoint, last bool) {
	for _, key := range a.db.Users.ByIMPU.Keys(tx, ended.Identity.URI) {
		svc, user := key.Split()
		a.seen(user, []ident.URI{ended.Identity.URI})
		a.LogOff(tx, svc, user, func(c *model.Client) bool { return c.Endpoint.EndsWith(ended, last) })
	}
	a.options.Location.Forget(tx, ended.Identity, func(r *model.LocationReport) bool {
		return r.From.EndsWith(ended, last)
	})
}

// logOffDroppedServices logs a client off from the services that its Contact no longer offers.
func (a *Authoriser) logOffDroppedServices(tx *store.Tx, reg sip.Registration) {
	for _, key := range a.db.Users.ByIMPU.Keys(tx, reg.Endpoint.Identity.URI) {
		if svc, user := key.Split(); offers(reg.Before, svc) && !offers(reg.After, svc) {
			a.LogOff(tx, svc, user, func(c *model.Client) bool { return c.Endpoint.Same(reg.Endpoint) })
		}
	}
}

// offers reports whether a Contact has a feature tag or the ICSI of the service.
func offers(contact sipmsg.Params, svc service.ID) bool {
	for param := range sipmsg.Split(strings.ToLower(string(contact)), ';') {
		name, _, _ := strings.Cut(param, "=")
		rest, ok := strings.CutPrefix(strings.TrimSpace(name), svc.Names().FeatureTag)
		if ok && (rest == "" || rest[0] == '.') {
			return true
		}
	}
	return request.HasICSI(contact, svc)
}
