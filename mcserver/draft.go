package mcserver

import (
	"slices"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/sip"
)

// draft is a user's record while a transaction edits it. Its Devices are a
// copy, but the slices inside them are shared: replace those, never change them.
type draft struct {
	user
	standing standing
	server   *Server
	tx       *store.Tx
	afresh   ident.Client // one that has just started, and so knows of no regroup or alert
	decided  ident.Group  // a partner's group that is left with no wait for its owner
}

func (s *Server) standingOf(r store.Reader, svc service.ID, id ident.User) standing {
	return standing{
		home: s.homeSystemOf(r, svc, id), abroad: abroad{s, r},
		svc: svc, user: id, profile: s.policy.Profile(r, svc, id), allowUnknownPosition: s.config.AllowUnknownPosition,
		group:    func(group ident.Group) *policy.Group { return s.policy.Group(r, group) },
		position: func(u *user, d *device) *geo.Point { return s.positions.Get(r, d.Endpoint.Identity.String()).of(u, d) },
	}
}

func (s *Server) edit(tx *store.Tx, svc service.ID, id ident.User) *draft {
	stored := s.users.Get(tx, scope(svc, id))
	return &draft{user: user{Devices: slices.Clone(stored.devices())}, standing: s.standingOf(tx, svc, id), server: s, tx: tx}
}

// save stores the draft. It may be edited and saved again.
func (d *draft) save() {
	s, key := d.server, scope(d.standing.svc, d.standing.user)
	d.Devices = slices.DeleteFunc(d.Devices, func(v device) bool { return v.Visiting && len(v.groups()) == 0 })
	if len(d.Devices) == 0 {
		s.users.Delete(d.tx, key)
		return
	}
	d.derive()
	stored := s.users.Get(d.tx, key)
	for i := range d.Devices {
		was := stored.device(d.Devices[i].ID)
		if d.noteLeaving(&d.Devices[i], was); d.Devices[i].ID == d.afresh {
			was, d.afresh = nil, ""
		}
		d.welcome(&d.Devices[i], was)
	}
	s.users.Put(d.tx, key, &user{Devices: slices.Clone(d.Devices)})
}

// welcome tells a device what it has missed in each group that it has just
// joined (TS 24.379 9.2.2.3.3). was is nil for a new device.
func (d *draft) welcome(dev, was *device) {
	s, svc, user := d.server, d.standing.svc, d.standing.user
	for _, a := range dev.Affiliations {
		if was != nil && (was.reachable() || was.Visiting) && was.affiliation(a.Group) != nil {
			continue
		}
		if a.Derived {
			if r := d.regroupKnownAs(a.Group); r != nil {
				s.tellOfRegroup(d.tx, user, dev, a.Group, r)
			}
		}
		s.tellOfAlerts(d.tx, svc, a.Group, user, dev)
	}
}

// ensure gives the device of a client, and adds it if there is room. A client
// that was never authorised and is in no group makes way for a new one, and one
// that only somebody else has named makes way for the user's own.
func (d *draft) ensure(client ident.Client, own bool) (*device, error) {
	if found := d.device(client); found != nil {
		return found, nil
	}
	limit := d.server.config.MaxDevices
	if p := d.standing.profile; p != nil && p.MaxDevices > 0 {
		limit = p.MaxDevices
	}
	for len(d.Devices) >= limit {
		idle := slices.IndexFunc(d.Devices, func(v device) bool { return !v.Authorised && len(v.groups())+len(v.Aliases) == 0 })
		if idle < 0 && own {
			idle = slices.IndexFunc(d.Devices, func(v device) bool { return !v.reachable() })
		}
		if idle < 0 {
			return nil, tooManyDevices(d.standing.svc, d.standing.user, limit)
		}
		d.remove(d.Devices[idle].ID)
	}
	d.Devices = append(d.Devices, device{ID: client})
	return &d.Devices[len(d.Devices)-1], nil
}

// attach notes that a request came from the device, and so where to reach it.
func (d *draft) attach(dev *device, r *sip.Request) { dev.Endpoint = d.senderAs(dev, r) }

// senderAs gives the sender's endpoint, taking it to be the device.
func (d *draft) senderAs(dev *device, r *sip.Request) sip.Endpoint {
	var others []sip.BindingID
	for i := range d.Devices {
		if v := &d.Devices[i]; v.ID != dev.ID && v.Endpoint.Identity == r.Sender() {
			others = append(others, v.Endpoint.Binding)
		}
	}
	return r.Endpoint(d.tx, string(dev.ID), dev.Endpoint.Binding, others...)
}

// remove ends a device, with its affiliations and publications.
func (d *draft) remove(client ident.Client) {
	d.Devices = slices.DeleteFunc(d.Devices, func(v device) bool { return v.ID == client })
	about := subject{svc: d.standing.svc, user: d.standing.user, client: client}
	d.server.settingsPublications.Forget(d.tx, about.resource())
	d.server.presencePublications.Forget(d.tx, about.resource())
	about.aliases = true
	d.server.presencePublications.Forget(d.tx, about.resource())
}

// clock is the time, but later than any that the record holds, so that it also orders changes.
func (d *draft) clock() store.Instant { return max(store.Now(), d.lastPublished()+1) }

// maxReported bounds the log lines of one request.
const maxReported = 100

// report logs the verdicts, if the transaction commits.
func (d *draft) report(event string, client ident.Client, verdicts []verdict) {
	if len(verdicts) == 0 {
		return
	}
	log, svc, id := d.server.config.Log, d.standing.svc, d.standing.user
	d.server.outbox.after(d.tx, func() {
		for i, v := range verdicts[:min(len(verdicts), maxReported)] {
			line := log.Info().Stringer("service", svc).Str("user", string(id)).Str("client", string(client)).
				Str("group", string(v.group)).Str("rule", string(v.rule)).Str("reason", v.reason)
			if i == maxReported-1 {
				line.Int("more", len(verdicts)-maxReported)
			}
			line.Msg(event)
		}
	})
}
