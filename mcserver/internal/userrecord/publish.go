package userrecord

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/sip"
)

// Publish performs the steps of a presence PUBLISH that affiliations and aliases share, from
// the Expires rule on, and saves. change edits each client that the request is about. by is
// the sender, unless that is the user itself.
func (e *Edit) Publish(
	p *request.Presence, by ident.User, change func(*model.Client, model.LastPublish),
) (none sip.Response, err error) {
	publications := e.records.options.Presence
	if err := request.CheckExpires(p.SIP()); err != nil {
		return none, err
	}
	matched, err := publications.Match(e.tx, p.SIP(), p.Document != nil || p.IsRemoval())
	if err != nil {
		return none, err
	}
	target := model.PublicationTarget{Service: p.Service, User: e.Policy.User, Client: p.Tuple.Client, Aliases: p.Aliases}
	if target, err = target.Merge(matched); err != nil {
		return none, err
	}
	published := model.LastPublish{At: e.Now(), By: by}
	if p.Document != nil {
		published.PID = p.Document.PID
	}
	var clients []*model.Client
	switch {
	case p.Document != nil && p.Document.Entity != target.User: // the standard answers 200 and stops
		e.Log("refused", target.Client,
			refuse.New("", refuse.RuleWrongEntity, "the entity of the PIDF body is not %s", target.User))
	case p.IsRemoval():
		clients = e.clientsOfRemoval(p, target.Client, by)
	case p.Document != nil:
		c, err := e.EnsureClient(target.Client, by == "")
		if err != nil {
			return none, err
		}
		if clients = []*model.Client{c}; by == "" && e.sentBy(c, p.Request) {
			e.SetEndpoint(c, p.SIP())
		}
	}
	for _, c := range clients {
		change(c, published)
	}
	if len(clients) > 0 {
		e.Save()
	}
	if len(clients) == 1 {
		target.Client = clients[0].ID
	} else if e.Client(target.Client) == nil {
		target.Client = "" // a publication about an unknown client would never be removed
	}
	lifetime, _ := p.Expires()
	return publications.Accept(e.tx, p.SIP(), target.Resource(), lifetime), nil
}

// sentBy reports whether a client sent the PUBLISH itself, and not another client of the user for it.
func (e *Edit) sentBy(c *model.Client, q *request.Request) bool {
	if !c.Reachable() || q.Info.Client == c.ID || len(e.Clients) == 1 {
		return true
	}
	from := e.endpointAs(c, q.Request)
	return e.Client(q.Info.Client) == nil &&
		!slices.ContainsFunc(e.Clients, func(other model.Client) bool {
			return other.ID != c.ID && other.Endpoint.Same(from)
		})
}

// clientsOfRemoval lists the clients that a removal is about. If it names none, it is about
// the sender's own client, or about all the clients if another user sent it.
func (e *Edit) clientsOfRemoval(p *request.Presence, named ident.Client, by ident.User) (clients []*model.Client) {
	if named == "" && (by == "" || e.Client(p.Info.Client) != nil) {
		named = p.Info.Client
	}
	if named == "" && by == "" {
		return e.ClientsAt(p.Endpoint(e.tx, "", ""))
	}
	for i := range e.Clients {
		if named == "" || e.Clients[i].ID == named {
			clients = append(clients, &e.Clients[i])
		}
	}
	return clients
}
