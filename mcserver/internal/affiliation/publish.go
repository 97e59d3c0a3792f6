// Package affiliation serves the requests that change a user's affiliations (TS 24.379 9.2.2.2).
//
// A client publishes the whole set of groups that it wants. The server grants what the
// rules allow and answers 200, and the client learns the outcome from a NOTIFY. Another
// user can make the change instead, in mandatory mode by the same PUBLISH, or in
// negotiated mode by a MESSAGE that is relayed to the target. For a partner's group this
// package only records the wish: package partner then asks the owning server.
package affiliation

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/tables"
	"mcxd/mcserver/internal/userrecord"
	"mcxd/sip"
)

// Affiliations serves those requests.
type Affiliations struct {
	db       *tables.Tables
	records  *userrecord.Records
	clients  *outbound.Clients
	partners *outbound.Partners
}

// New returns an Affiliations.
func New(
	db *tables.Tables, records *userrecord.Records, clients *outbound.Clients, partners *outbound.Partners,
) *Affiliations {
	return &Affiliations{db, records, clients, partners}
}

// Publish serves a PUBLISH that replaces a client's groups (TS 24.379 9.2.2.2.3). One from
// another user is a remote change in mandatory mode, to which the target's own limits apply.
func (s *Affiliations) Publish(tx *store.Tx, p *request.Presence) (none sip.Response, err error) {
	caller, err := p.ActiveCaller(tx)
	if err != nil {
		return none, err
	}
	e := s.records.Begin(tx, p.Service, ident.User(p.Info.RequestURI))
	var by ident.User
	if caller.User != e.Policy.User {
		if err := mayAffiliateOthers(&caller); err != nil {
			return none, err
		}
		if by = caller.User; e.Policy.Profile == nil {
			return none, noSuchTarget(&caller, &e.Policy)
		}
	}
	return s.replace(tx, e, p, by, func(*model.Client) []ident.Group { return nil })
}

// replace applies the PUBLISH. untouched returns the groups of a client that the sender may not change.
func (s *Affiliations) replace(
	r store.Reader, e *userrecord.Edit, p *request.Presence, by ident.User, untouched func(*model.Client) []ident.Group,
) (sip.Response, error) {
	return e.Publish(p, by, func(c *model.Client, published model.LastPublish) {
		wanted := untouched(c)
		if !p.IsRemoval() {
			wanted = append(wanted, p.Tuple.Groups...)
			var malformed []refuse.Reason
			for _, err := range p.Tuple.Malformed {
				malformed = append(malformed, refuse.Reason{Rule: refuse.RuleNoGroup, Text: err.Error()})
			}
			e.Log("refused", c.ID, malformed...)
		}
		e.ReplaceAffiliations(c, s.keepRequired(r, e, c, wanted))
		c.Published = published
	})
}

// keepRequired adds to the wanted groups those in which a functional alias keeps the user.
func (s *Affiliations) keepRequired(
	r store.Reader, e *userrecord.Edit, c *model.Client, wanted []ident.Group,
) []ident.Group {
	var refused []refuse.Reason
	for _, id := range c.Groups() {
		g := e.Policy.Group(id)
		if g == nil || len(g.KeepAffiliated)+len(g.KeepLastAffiliated) == 0 ||
			slices.Contains(wanted, id) || len(e.ClientsIn(id)) > 1 {
			continue
		}
		isLast := func(alias ident.URI) bool { return s.isLastWith(r, &e.Policy, alias, id) }
		if why := rules.MayDeaffiliate(g, e.Policy.User, &e.User, isLast); why.Refused() {
			wanted, refused = append(slices.Clip(wanted), id), append(refused, why)
		}
	}
	e.Log("refused", c.ID, refused...)
	return wanted
}

// isLastWith reports whether the user, and no other affiliated user, has bound the alias to the group.
func (s *Affiliations) isLastWith(r store.Reader, user *rules.UserPolicy, alias ident.URI, group ident.Group) bool {
	svc, bindings := user.Service, &s.db.AliasBindings
	if own := bindings.Get(r, model.MemberKeyOf(svc, group, user.User)); own == nil || own.Alias != alias {
		return false
	}
	for key, bound := range bindings.ByGroup.Find(r, model.Scope(svc, group)) {
		_, _, other := key.Split()
		if other != user.User && bound.Alias == alias && len(s.db.User(r, svc, other).ClientsIn(group)) > 0 {
			return false
		}
	}
	return true
}
