package authorisation

import (
	"cmp"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/sip"
)

// Registering is part of sip.Application. It serves service authorisation by REGISTER,
// which has one info body for each service (TS 24.379 7.3.2).
func (a *Authoriser) Registering(r *sip.Request) (func(*store.Tx, sip.Registration) ([]sip.Part, error), error) {
	var requests []*request.Request
	for _, svc := range service.All {
		if _, ok := r.Part(svc.Names().InfoType); ok {
			q, err := a.options.Decoder.DecodeAs(r, svc)
			if err != nil {
				return nil, err
			}
			requests = append(requests, q)
		}
	}
	return func(tx *store.Tx, reg sip.Registration) (parts []sip.Part, err error) {
		if reg.Succeeds != "" {
			a.rebind(tx, reg)
		}
		a.logOffDroppedServices(tx, reg)
		for _, q := range requests {
			a.observeToken(tx, q)
			more, err := a.authoriseRegistration(tx, q, reg)
			if err != nil {
				return nil, err
			}
			parts = append(parts, more...)
		}
		return parts, nil
	}, nil
}

// rebind moves the clients of a registration, and their positions, to the registration that replaces it.
func (a *Authoriser) rebind(tx *store.Tx, reg sip.Registration) {
	old := sip.Endpoint{Identity: reg.Endpoint.Identity, Binding: reg.Succeeds}
	for _, key := range a.db.Users.ByIMPU.Keys(tx, old.Identity.URI) {
		svc, user := key.Split()
		e := a.records.Begin(tx, svc, user)
		for i := range e.Clients {
			if e.Clients[i].Endpoint.Same(old) {
				e.Clients[i].Endpoint = reg.Endpoint
			}
		}
		e.Save()
	}
	a.options.Location.Rebind(tx, old, reg.Endpoint)
}

func (a *Authoriser) authoriseRegistration(tx *store.Tx, q *request.Request, reg sip.Registration) ([]sip.Part, error) {
	user, err := q.Caller(tx)
	if err != nil {
		return nil, nil //nolint:nilerr // with no token the client only registers, and may authorise by PUBLISH
	}
	instance, _ := ident.ParseClient(reg.After.Instance())
	client := cmp.Or(q.Info.Client, instance)
	e := a.records.Begin(tx, q.Service, user)
	if client == "" && (q.Bearer == "" || a.db.IsOwnIdentity(reg.Endpoint.Identity, user)) {
		if why := e.Policy.CheckProfile(); why.Refused() {
			return nil, refuse.AuthorisationFailed.Because(user, why)
		}
		return nil, nil // there is nothing to bind
	}
	c, err := admit(e, cmp.Or(client, ident.Client(user)))
	if err != nil {
		return nil, err
	}
	moved := c.Endpoint.Binding != reg.Endpoint.Binding
	if c.Endpoint = reg.Endpoint; client != "" && (!c.Authorised || moved) {
		a.authorise(tx, e, c)
	}
	e.Save()
	a.logOffPreviousUsers(tx, q, user, c)
	return multipleDevices(e), nil
}
