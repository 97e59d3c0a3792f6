package mcserver

import (
	"errors"
	"net/http"
	"slices"

	"mcxd/internal/admin"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// Admin gives an administrator's access to the server, and keeps the catalogs of
// its users and regroups. Call it before the node starts to serve.
func (s *Server) Admin(catalogs *admin.Catalogs) admin.Live {
	admin.Follow(&catalogs.LoggedOn, s.store, s.users.Table, func(key userKey, _ *user) admin.Listing {
		svc, id := key.split()
		return admin.Listing{Feed: admin.Feed(svc), ID: string(id)}
	})
	for _, catalog := range []*admin.Catalog{&catalogs.Groups, &catalogs.Regroups} {
		admin.Follow(catalog, s.store, s.regroups.Table, func(id ident.Group, _ *regroup) admin.Listing {
			return admin.Listing{Feed: admin.FromServer, ID: string(id)}
		})
	}
	return administrator{s}
}

// administrator implements admin.Live with the rules that SIP requests meet.
type administrator struct{ server *Server }

func (a administrator) Policy() policy.Source { return a.server.policy }

func (a administrator) Group(r store.Reader, id ident.Group) *policy.Group {
	if g := a.server.groupOf(r, service.MCPTT, id); g != nil {
		return g.Group
	}
	return nil
}

func (a administrator) Regroup(r store.Reader, svc service.ID, id ident.Group) *policy.RegroupData {
	if g := a.server.groupOf(r, svc, id); g != nil {
		return a.server.describeRegroup(r, g)
	}
	return nil
}

func (a administrator) Activity(r store.Reader, svc service.ID, id ident.Group) (activity admin.Activity) {
	if g := a.server.groupOf(r, svc, id); g != nil {
		data := a.server.describe(r, g, func(ident.User) bool {
			return false // the count needs no details
		})
		activity = admin.Activity{Affiliated: len(a.Affiliated(r, svc, id)), Emergency: data.Emergency, Alerts: data.Alerts, CallOngoing: data.CallOngoing}
	}
	return activity
}

func (a administrator) Affiliated(r store.Reader, svc service.ID, id ident.Group) []ident.User {
	return a.server.affiliatedTo(r, svc, id)
}

func (a administrator) Devices(r store.Reader, id ident.User) []admin.Device {
	devices := []admin.Device{}
	for _, svc := range service.All {
		u := a.server.users.Get(r, scope(svc, id))
		for i := range u.devices() {
			described := a.device(r, u, &u.Devices[i])
			described.User, described.Service = id, svc.String()
			devices = append(devices, described)
		}
	}
	return devices
}

func (a administrator) device(r store.Reader, u *user, d *device) admin.Device {
	described := admin.Device{
		Client: d.ID, Identity: d.Endpoint.Identity.URI, Contact: a.server.config.SIP.ContactOf(r, d.Endpoint), Authorised: d.Authorised,
		Affiliations: []admin.Affiliation{}, Aliases: append([]ident.URI{}, (&user{Devices: []device{*d}}).activeAliases()...),
	}
	for _, held := range d.Affiliations {
		described.Affiliations = append(described.Affiliations, admin.Affiliation{Group: held.Group, Since: held.Since.Time(), Derived: held.Derived})
	}
	reported := a.server.positions.Get(r, d.Endpoint.Identity.String())
	last := reported.of(u, d)
	for i, f := range reported.fixes() {
		if &reported.Fixes[i].Point == last {
			described.Position = &admin.Position{Point: admin.Point(f.Point), At: f.At.Time()}
		}
	}
	return described
}

// ChangeAffiliation is a remote change in mandatory mode, to which the user's own
// limits apply. It changes all the devices or none.
func (a administrator) ChangeAffiliation(c admin.AffiliationChange) error {
	return a.server.store.Update(func(tx *store.Tx) error {
		found := false
		for _, svc := range service.All {
			g := a.server.groupOf(tx, svc, c.Group)
			if len(c.Services) > 0 && !slices.Contains(c.Services, svc) || len(c.Services) == 0 && g != nil && !g.Services[svc] {
				continue
			}
			d, changed := a.server.edit(tx, svc, c.User), false
			for i := range d.Devices {
				if dev := &d.Devices[i]; c.Client == "" || c.Client == dev.ID {
					if v := d.changeForAdmin(dev, c); v.rule != "" {
						return admin.Refuse(http.StatusConflict, "%s", v.reason).By(string(v.rule))
					}
					changed = true
				}
			}
			if found = found || changed; changed {
				d.save()
			}
		}
		if !found {
			return admin.Refuse(http.StatusConflict, "%s has no such device in a service of %s; it must log on first", c.User, c.Group)
		}
		return nil
	})
}

func (d *draft) changeForAdmin(dev *device, c admin.AffiliationChange) verdict {
	switch held := dev.affiliation(c.Group); {
	case (held == nil) == c.Leave:
		return verdict{}
	case !c.Leave:
		return d.joinAny(dev, []ident.Group{c.Group})
	case held.Derived:
		return objection(c.Group, ruleTemporary, "%s is in %s by a regroup; de-affiliate it from the constituent, or tear the regroup down", c.User, c.Group)
	}
	wanted := d.keepRequired(dev, slices.DeleteFunc(dev.groups(), func(id ident.Group) bool { return id == c.Group }))
	if slices.Contains(wanted, c.Group) {
		return objection(c.Group, ruleMustStay, "%s holds a functional alias that must stay affiliated to %s", c.User, c.Group)
	}
	d.affiliate(dev, wanted)
	return verdict{}
}

func (a administrator) ChangeRegroup(by ident.User, svc service.ID, asked *sipbody.Regroup) error {
	err := a.changeRegroup(by, svc, asked)
	if refusal, ok := errors.AsType[*sip.Refusal](err); ok {
		return admin.Refuse(http.StatusConflict, "%s", refusal.Cause).By(refusal.Rule)
	}
	return err
}

func (a administrator) changeRegroup(by ident.User, svc service.ID, asked *sipbody.Regroup) error {
	s, outcome := a.server, make(chan error, 1)
	if err := s.needRegroup(svc, asked); err != nil {
		return err
	}
	if err := s.store.Update(func(tx *store.Tx) error {
		return s.changeRegroup(tx, new(s.standingOf(tx, svc, by)), asked, func(refusal error) { outcome <- refusal })
	}); err != nil {
		return err
	}
	return <-outcome
}
