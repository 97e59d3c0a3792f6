package mcserver

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/sip"
)

// changeAliases serves a PUBLISH that replaces a client's functional aliases
// (TS 24.379 9A.2.2.2.3). With Expires: 0 it deactivates those that it lists,
// or all if it lists none.
func (s *Server) changeAliases(tx *store.Tx, a *presenceRequest) (none sip.Response, err error) {
	caller, err := s.activeCaller(tx, a.request)
	if err != nil {
		return none, err
	}
	if target := ident.User(a.info.RequestURI); target != caller.user {
		return none, forbidden.because(caller.user, objection("", ruleNoRight, "%s cannot change the functional aliases of %s", caller.user, target))
	}
	for _, alias := range a.tuple.Aliases {
		if v := caller.listsAlias(alias); v.rule != "" && !a.removal() {
			return none, mayNotChangeAlias.in(a.svc).because(caller.user, v)
		}
	}
	d := s.edit(tx, a.svc, caller.user)
	return d.publish(a, func(dev *device, published lastPublish) {
		dev.AliasesPublished, dev.Offered = published, nil
		if !a.removal() {
			d.activate(dev, a.tuple.Aliases, a.tuple.TakeOver)
			return
		}
		dev.Aliases = slices.DeleteFunc(slices.Clone(dev.Aliases), func(held activation) bool {
			return len(a.tuple.Aliases) == 0 || slices.Contains(a.tuple.Aliases, held.Alias)
		})
	}, "")
}

// activate makes the aliases a device's whole set, as far as the rules allow.
func (d *draft) activate(dev *device, wanted []ident.URI, takeOver bool) {
	s, svc := d.server, d.standing.svc
	granted := slices.DeleteFunc(slices.Clone(dev.Aliases), func(a activation) bool { return !slices.Contains(wanted, a.Alias) })
	var refused []verdict
	for _, alias := range slices.Compact(slices.Sorted(slices.Values(wanted))) {
		if slices.ContainsFunc(granted, func(a activation) bool { return a.Alias == alias }) {
			continue
		}
		c := d.standing.claimAlias(alias, s.policy.ServiceConfig(d.tx, svc).Aliases[alias], s.holdersOf(d.tx, svc, alias), takeOver)
		if c.offered {
			dev.Offered = append(dev.Offered, alias)
		}
		if c.rule != "" {
			refused = append(refused, c.verdict)
			continue
		}
		if c.displaced != "" {
			s.deactivate(d.tx, svc, c.displaced, alias, objection("", ruleTakenOver, "%s has taken over the functional alias %s", d.standing.user, alias))
		}
		granted = append(granted, activation{alias, d.clock()})
	}
	dev.Aliases = granted
	d.report("refused", dev.ID, refused)
}

// deactivate takes an alias from all clients of a user.
func (s *Server) deactivate(tx *store.Tx, svc service.ID, user ident.User, alias ident.URI, why verdict) {
	d := s.edit(tx, svc, user)
	d.dropAliases(func(held ident.URI) verdict {
		if held == alias {
			return why
		}
		return verdict{}
	})
	d.save()
}

// dropAliases deactivates the aliases that there is an objection to.
func (d *draft) dropAliases(object func(ident.URI) verdict) (changed bool) {
	for i := range d.Devices {
		dev := &d.Devices[i]
		var ended []verdict
		dev.Aliases = slices.DeleteFunc(slices.Clone(dev.Aliases), func(a activation) bool {
			v := object(a.Alias)
			if v.rule != "" {
				ended = append(ended, v)
			}
			return v.rule != ""
		})
		d.report("alias deactivated", dev.ID, ended)
		changed = changed || len(ended) > 0
	}
	return changed
}

// reviewAliases deactivates the aliases that the user may no longer hold, and
// withdraws the offers of a take-over that it could no longer make.
func (d *draft) reviewAliases() (changed bool) {
	definitions := d.server.policy.ServiceConfig(d.tx, d.standing.svc).Aliases
	changed = d.dropAliases(func(alias ident.URI) verdict { return d.standing.mayHold(alias, definitions[alias]) })
	void := func(alias ident.URI) bool {
		return d.standing.mayHold(alias, definitions[alias]).rule != "" || !d.standing.mayTakeOver(definitions[alias])
	}
	for i := range d.Devices {
		if dev := &d.Devices[i]; slices.ContainsFunc(dev.Offered, void) {
			dev.Offered, changed = slices.DeleteFunc(slices.Clone(dev.Offered), void), true
		}
	}
	return changed
}

// serviceConfigChanged applies new definitions of aliases. Under a lower limit
// the users that activated an alias last are the ones to lose it.
func (s *Server) serviceConfigChanged(tx *store.Tx, svc service.ID) {
	var users []ident.User
	for key := range s.users.byAlias.WithPrefix(tx, scope(svc, ident.URI(""))) {
		_, user := key.split()
		users = append(users, user)
	}
	s.enforceAll(tx, svc, users)
	for alias, definition := range s.policy.ServiceConfig(tx, svc).Aliases {
		if holders := s.holdersOf(tx, svc, alias); definition.MaxActivations > 0 && len(holders) > definition.MaxActivations {
			for _, h := range holders[definition.MaxActivations:] {
				s.deactivate(tx, svc, h.user, alias, aliasIsFull(alias, definition))
			}
		}
	}
}

// keepRequired adds to the groups that a device wants those that it may not leave.
func (d *draft) keepRequired(dev *device, wanted []ident.Group) []ident.Group {
	var refused []verdict
	for _, id := range dev.groups() {
		g := d.standing.group(id)
		if g == nil || len(g.KeepAffiliated)+len(g.KeepLastAffiliated) == 0 || slices.Contains(wanted, id) || len(d.clientsIn(id)) > 1 {
			continue
		}
		if v := mayLeave(g, d.standing.user, &d.user, func(alias ident.URI) bool { return d.isLastWith(alias, id) }); v.rule != "" {
			wanted, refused = append(slices.Clip(wanted), id), append(refused, v)
		}
	}
	d.report("refused", dev.ID, refused)
	return wanted
}

// isLastWith reports whether the user, and no other affiliated one, has bound the alias to the group.
func (d *draft) isLastWith(alias ident.URI, group ident.Group) bool {
	s, svc := d.server, d.standing.svc
	if own := s.bindings.Get(d.tx, memberKeyOf(svc, group, d.standing.user)); own == nil || own.Alias != alias {
		return false
	}
	for key, bound := range s.bindings.byGroup.Find(d.tx, scope(svc, group)) {
		if _, _, id := key.split(); id != d.standing.user && bound.Alias == alias && len(s.users.Get(d.tx, scope(svc, id)).clientsIn(group)) > 0 {
			return false
		}
	}
	return true
}
