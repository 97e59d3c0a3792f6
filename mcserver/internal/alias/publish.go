// Package alias serves functional aliases (TS 24.379 9A).
//
// A functional alias is a role, such as "incident commander", that the service
// configuration defines. A client activates aliases by PUBLISH, and the activations are
// part of its user's record. A user can also bind one alias to each group, and then
// appears there under it. Bindings have a table of their own, and outlast log-off.
package alias

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/tables"
	"mcxd/mcserver/internal/userrecord"
	"mcxd/sip"
)

// Aliases serves activations, and is the writer of the table of bindings.
type Aliases struct {
	db       *tables.Tables
	bindings *store.Table[model.MemberKey, model.AliasBinding]
	records  *userrecord.Records
}

// New returns an Aliases.
func New(
	db *tables.Tables, bindings *store.Table[model.MemberKey, model.AliasBinding], records *userrecord.Records,
) *Aliases {
	return &Aliases{db, bindings, records}
}

// Publish serves a PUBLISH that replaces a client's functional aliases (TS 24.379 9A.2.2.2.3).
// With Expires: 0 it deactivates those that it lists, or all if it lists none.
func (s *Aliases) Publish(tx *store.Tx, p *request.Presence) (none sip.Response, err error) {
	caller, err := p.ActiveCaller(tx)
	if err != nil {
		return none, err
	}
	if target := ident.User(p.Info.RequestURI); target != caller.User {
		return none, refuse.Forbidden.Because(caller.User,
			refuse.New("", refuse.RuleNoRight, "%s cannot change the functional aliases of %s", caller.User, target))
	}
	for _, alias := range p.Tuple.Aliases {
		if why := caller.CheckAliasListed(alias); why.Refused() && !p.IsRemoval() {
			return none, refuse.MayNotChangeAlias.In(p.Service).Because(caller.User, why)
		}
	}
	e := s.records.Begin(tx, p.Service, caller.User)
	return e.Publish(p, "", func(c *model.Client, published model.LastPublish) {
		c.AliasesPublished, c.TakeOverPossible = published, nil
		if !p.IsRemoval() {
			s.activate(tx, e, c, p.Tuple.Aliases, p.Tuple.TakeOver)
			return
		}
		c.Aliases = slices.DeleteFunc(slices.Clone(c.Aliases), func(a model.Activation) bool {
			return len(p.Tuple.Aliases) == 0 || slices.Contains(p.Tuple.Aliases, a.Alias)
		})
	})
}

// activate makes the aliases a client's whole set, as far as the rules allow.
func (s *Aliases) activate(tx *store.Tx, e *userrecord.Edit, c *model.Client, wanted []ident.URI, takeOver bool) {
	svc := e.Policy.Service
	granted := slices.DeleteFunc(slices.Clone(c.Aliases), func(a model.Activation) bool {
		return !slices.Contains(wanted, a.Alias)
	})
	var refused []refuse.Reason
	for _, alias := range slices.Compact(slices.Sorted(slices.Values(wanted))) {
		if slices.ContainsFunc(granted, func(a model.Activation) bool { return a.Alias == alias }) {
			continue
		}
		definition := s.db.Policy.ServiceConfig(tx, svc).Aliases[alias]
		result := e.Policy.DecideActivation(alias, definition, s.db.AliasUsers(tx, svc, alias), takeOver)
		if result.TakeOverPossible {
			c.TakeOverPossible = append(c.TakeOverPossible, alias)
		}
		if result.Refused() {
			refused = append(refused, result.Reason)
			continue
		}
		if result.Displaced != "" {
			s.deactivate(tx, svc, result.Displaced, alias,
				refuse.New("", refuse.RuleTakenOver, "%s has taken over the functional alias %s", e.Policy.User, alias))
		}
		granted = append(granted, model.Activation{Alias: alias, Since: e.Now()})
	}
	c.Aliases = granted
	e.Log("refused", c.ID, refused...)
}

// deactivate deactivates an alias at all the clients of a user.
func (s *Aliases) deactivate(tx *store.Tx, svc service.ID, user ident.User, alias ident.URI, why refuse.Reason) {
	e := s.records.Begin(tx, svc, user)
	e.DeactivateAliases(func(active ident.URI) refuse.Reason {
		if active == alias {
			return why
		}
		return refuse.Reason{}
	})
	e.Save()
}

// ServiceConfigChanged applies new definitions of aliases. Under a lower limit, the
// users that activated an alias last lose it.
func (s *Aliases) ServiceConfigChanged(tx *store.Tx, svc service.ID) {
	var affected []ident.User
	for key := range s.db.Users.ByAlias.WithPrefix(tx, model.Scope(svc, ident.URI(""))) {
		_, user := key.Split()
		affected = append(affected, user)
	}
	s.records.Enforce(tx, svc, affected...)
	for alias, definition := range s.db.Policy.ServiceConfig(tx, svc).Aliases {
		if users, limit := s.db.AliasUsers(tx, svc, alias), definition.MaxActivations; limit > 0 && len(users) > limit {
			for _, u := range users[limit:] {
				s.deactivate(tx, svc, u.User, alias, refuse.AliasIsFull(alias, limit))
			}
		}
	}
}
