package userrecord

import (
	"cmp"
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/sip"
)

// EnsureClient returns the client with that ID, and adds it if the user's limit allows. At the
// limit it replaces a client that was never authorised and has no group or alias. If the user
// itself is asking, it also replaces a client that only a remote change has named.
func (e *Edit) EnsureClient(id ident.Client, byUser bool) (*model.Client, error) {
	if found := e.Client(id); found != nil {
		return found, nil
	}
	limit := e.records.options.MaxClients
	if p := e.Policy.Profile; p != nil && p.MaxDevices > 0 {
		limit = p.MaxDevices
	}
	for len(e.Clients) >= limit {
		idle := slices.IndexFunc(e.Clients, func(c model.Client) bool {
			return !c.Authorised && len(c.Groups())+len(c.Aliases) == 0
		})
		if idle < 0 && byUser {
			idle = slices.IndexFunc(e.Clients, func(c model.Client) bool { return !c.Reachable() })
		}
		if idle < 0 {
			return nil, refuse.TooManyClients(e.Policy.Service, e.Policy.User, limit)
		}
		e.RemoveClient(e.Clients[idle].ID)
	}
	e.Clients = append(e.Clients, model.Client{ID: id})
	return &e.Clients[len(e.Clients)-1], nil
}

// RemoveClient removes a client, with its affiliations and its publications.
func (e *Edit) RemoveClient(id ident.Client) {
	e.Clients = slices.DeleteFunc(e.Clients, func(c model.Client) bool { return c.ID == id })
	target := model.PublicationTarget{Service: e.Policy.Service, User: e.Policy.User, Client: id}
	e.records.options.Settings.Forget(e.tx, target.Resource())
	e.records.options.Presence.Forget(e.tx, target.Resource())
	target.Aliases = true
	e.records.options.Presence.Forget(e.tx, target.Resource())
}

// SetEndpoint records that the client sent the request, and so where it can be reached.
func (e *Edit) SetEndpoint(c *model.Client, r *sip.Request) { c.Endpoint = e.endpointAs(c, r) }

// endpointAs returns the sender's endpoint, assuming that the sender is that client.
func (e *Edit) endpointAs(c *model.Client, r *sip.Request) sip.Endpoint {
	var others []sip.BindingID
	for i := range e.Clients {
		if other := &e.Clients[i]; other.ID != c.ID && other.Endpoint.Identity == r.Sender() {
			others = append(others, other.Endpoint.Binding)
		}
	}
	return r.Endpoint(e.tx, string(c.ID), c.Endpoint.Binding, others...)
}

// SenderOf returns the client that sent a request: the one that it names, or else the
// one at its endpoint. The last resort is the MC service ID, which MCOP uses as its client ID.
func (e *Edit) SenderOf(q *request.Request) ident.Client {
	if q.Info.Client == "" {
		if at := e.ClientsAt(q.Endpoint(e.tx, "", "")); len(at) > 0 {
			return at[0].ID
		}
	}
	return cmp.Or(q.Info.Client, ident.Client(e.Policy.User))
}
