package request

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/rules"
	"mcxd/sip"
)

// Caller returns the user behind the request: the bearer of its token, a user that is
// bound to its IMPU, or the user whose MC service ID that IMPU is.
func (q *Request) Caller(r store.Reader) (ident.User, error) {
	if peer := q.Remote(); peer != nil { // a token in a peer's body acts for no user of ours
		return "", refuse.NotWithPartner.Because(q.Info.CallingUser, refuse.New("", refuse.RulePartner,
			"%s cannot ask for this: only affiliation, dynamic data and group regroup cross systems", peer))
	}
	if q.Bearer != "" {
		return q.Bearer, nil
	}
	sender := q.Sender()
	var bound, atEndpoint []ident.User
	for key, u := range q.db.Users.ByIMPU.Find(r, sender.URI) {
		if svc, id := key.Split(); svc == q.Service && u.BoundTo(sender) {
			if c := u.Client(q.Info.Client); c != nil && c.Endpoint.Identity == sender {
				return id, nil
			}
			bound = append(bound, id)
		}
	}
	if len(bound) > 1 { // several users share the IMPU, each on a client of its own
		from := q.Endpoint(r, "", "")
		atEndpoint = slices.DeleteFunc(slices.Clone(bound), func(id ident.User) bool {
			clients := q.db.User(r, q.Service, id).Clients
			return !slices.ContainsFunc(clients, func(c model.Client) bool { return c.Endpoint.Same(from) })
		})
	}
	self, target := ident.User(sender.URI), ident.User(q.Info.RequestURI)
	isSelf := q.db.IsOwnIdentity(sender, self) && q.db.Policy.Profile(r, q.Service, self) != nil
	switch {
	case len(atEndpoint) == 1:
		return atEndpoint[0], nil
	case slices.Contains(bound, target) || isSelf && target == self:
		return target, nil
	case len(bound) == 1:
		return bound[0], nil
	case len(bound) > 1:
		return "", refuse.UserUnknown.Because("", refuse.New("", refuse.RuleNoProfile,
			"several users are bound to %s: name the client in <%s-client-id>", sender.URI, q.Service))
	case isSelf:
		return self, nil
	}
	return "", refuse.UserUnknown.Because("", refuse.New("", refuse.RuleNoProfile,
		"no %s user is bound to %s: store a user profile, and authorise with an access token",
		q.Service.Names().Title, sender.URI))
}

// possibleCallers lists the users among whom Caller will choose.
func (q *Request) possibleCallers() (users []ident.User) {
	if q.Bearer != "" {
		return []ident.User{q.Bearer}
	}
	sender := q.Sender()
	q.db.Store.View(func(r store.Reader) {
		for key, u := range q.db.Users.ByIMPU.Find(r, sender.URI) {
			if svc, id := key.Split(); svc == q.Service && u.BoundTo(sender) {
				users = append(users, id)
			}
		}
	})
	self := ident.User(sender.URI)
	if q.db.IsOwnIdentity(sender, self) && (len(users) == 0 || q.Info.RequestURI == sender.URI) {
		users = append(users, self)
	}
	return users
}

// ActiveCaller is Caller for a request that needs an enabled profile.
func (q *Request) ActiveCaller(r store.Reader) (rules.UserPolicy, error) {
	id, err := q.Caller(r)
	if err != nil {
		return rules.UserPolicy{}, err
	}
	caller := q.db.UserPolicy(r, q.Service, id)
	switch why := caller.CheckProfile(); why.Rule {
	case "":
		return caller, nil
	case refuse.RuleNoProfile:
		return caller, refuse.UserUnknown.Because(id, why)
	default:
		return caller, refuse.Forbidden.Because(id, why)
	}
}

// PartnerUser returns the user in whose name a partner sends the request.
func (q *Request) PartnerUser(r store.Reader) (ident.User, error) {
	peer, user := q.Remote(), q.Info.CallingUser
	switch {
	case peer.Role != peering.Partner:
		return "", refuse.Forbidden.Because("", refuse.New("", refuse.RuleNoRight, "%s cannot ask for this", peer))
	case user == "":
		return "", sip.Refuse(403, "the %s-info body of a partner's request needs <%[1]s-calling-user-id>", q.Service)
	case q.db.ServingPartner(r, q.Service, user) != peer:
		return "", refuse.NotWithPartner.Because(user,
			refuse.New(ident.Group(q.Info.RequestURI), refuse.RulePartner, "%s is no user of %s", user, peer))
	}
	return user, nil
}
