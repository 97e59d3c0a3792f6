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
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/tables"
	"mcxd/sip"
)

// Admin returns an administrator's access to the server, and keeps the catalogs of its
// users and regroups current. Call it before the node starts to serve.
func (s *Server) Admin(catalogs *admin.Catalogs) admin.Live {
	admin.Follow(&catalogs.LoggedOn, s.db.Store, s.db.Users, func(key model.UserKey, _ *model.User) admin.Listing {
		svc, id := key.Split()
		return admin.Listing{Feed: admin.Feed(svc), ID: string(id)}
	})
	for _, catalog := range []*admin.Catalog{&catalogs.Groups, &catalogs.Regroups} {
		admin.Follow(catalog, s.db.Store, s.db.Regroups, func(id ident.Group, _ *model.Regroup) admin.Listing {
			return admin.Listing{Feed: admin.FromServer, ID: string(id)}
		})
	}
	return administrator{s.db, s}
}

// administrator implements admin.Live with the same procedures that serve SIP requests.
type administrator struct {
	db     *tables.Tables
	server *Server
}

func (a administrator) Policy() policy.Source { return a.db.Policy }

func (a administrator) Group(r store.Reader, id ident.Group) *policy.Group {
	if g := a.db.Group(r, service.MCPTT, id); g != nil {
		return g.Group
	}
	return nil
}

func (a administrator) Regroup(r store.Reader, svc service.ID, id ident.Group) *policy.RegroupData {
	if g := a.db.Group(r, svc, id); g != nil {
		return a.server.describer.Regroup(r, g)
	}
	return nil
}

func (a administrator) Activity(r store.Reader, svc service.ID, id ident.Group) admin.Activity {
	g := a.db.Group(r, svc, id)
	if g == nil {
		return admin.Activity{}
	}
	data := a.server.describer.State(r, g, func(ident.User) bool { return false })
	return admin.Activity{
		Affiliated: len(a.Affiliated(r, svc, id)), Emergency: data.Emergency, Alerts: data.Alerts,
		CallOngoing: data.CallOngoing,
	}
}

func (a administrator) Affiliated(r store.Reader, svc service.ID, id ident.Group) []ident.User {
	return a.db.AffiliatedTo(r, svc, id)
}

func (a administrator) PendingNotices(r store.Reader, id ident.Group) []admin.PendingNotice {
	return a.server.notices.Pending(r, id)
}

func (a administrator) Devices(r store.Reader, id ident.User) []admin.Device {
	devices := []admin.Device{}
	for _, svc := range service.All {
		u := a.db.User(r, svc, id)
		for i := range u.AllClients() {
			device := a.device(r, u, &u.Clients[i])
			device.User, device.Service = id, svc.String()
			devices = append(devices, device)
		}
	}
	return devices
}

func (a administrator) device(r store.Reader, u *model.User, c *model.Client) admin.Device {
	alone := model.User{Clients: []model.Client{*c}}
	device := admin.Device{
		Client: c.ID, Identity: c.Endpoint.Identity.URI, Contact: a.server.describer.Contact(r, c), Authorised: c.Authorised,
		Affiliations: []admin.Affiliation{}, Aliases: append([]ident.URI{}, alone.ActiveAliases()...),
	}
	for _, in := range c.Affiliations {
		device.Affiliations = append(device.Affiliations,
			admin.Affiliation{Group: in.Group, Since: in.Since.Time(), Derived: in.ViaRegroup})
	}
	if report := a.db.LatestReport(r, u, c); report != nil {
		device.Position = &admin.Position{Point: admin.Point(report.Point), At: report.At.Time()}
	}
	return device
}

// ChangeAffiliation is a remote change in mandatory mode, to which the user's own limits
// apply. It changes all the matching clients or none.
func (a administrator) ChangeAffiliation(change admin.AffiliationChange) error {
	return a.db.Store.Update(func(tx *store.Tx) error {
		found := false
		for _, svc := range service.All {
			g, named := a.db.Group(tx, svc, change.Group), len(change.Services) > 0
			if named && !slices.Contains(change.Services, svc) || !named && g != nil && !g.Services[svc] {
				continue
			}
			e, changed := a.server.records.Begin(tx, svc, change.User), false
			for i := range e.Clients {
				if c := &e.Clients[i]; change.Client == "" || change.Client == c.ID {
					if why := a.server.affiliations.Change(tx, e, c, change.Group, change.Leave); why.Refused() {
						return admin.Refuse(http.StatusConflict, "%s", why.Text).By(string(why.Rule))
					}
					changed = true
				}
			}
			if found = found || changed; changed {
				e.Save()
			}
		}
		if !found {
			return admin.Refuse(http.StatusConflict,
				"%s has no such device in a service of %s; it must log on first", change.User, change.Group)
		}
		return nil
	})
}

func (a administrator) ChangeRegroup(by ident.User, svc service.ID, asked *sipbody.Regroup) error {
	err := a.changeRegroup(by, svc, asked)
	if refusal, ok := errors.AsType[*sip.Refusal](err); ok {
		return admin.Refuse(http.StatusConflict, "%s", refusal.Cause).By(refusal.Rule)
	}
	return err
}

func (a administrator) changeRegroup(by ident.User, svc service.ID, asked *sipbody.Regroup) error {
	if err := a.server.decoder.PrefetchRegroup(svc, asked); err != nil {
		return err
	}
	outcome := make(chan error, 1)
	if err := a.db.Store.Update(func(tx *store.Tx) error {
		return a.server.regroups.Change(tx, new(a.db.UserPolicy(tx, svc, by)), asked, func(refusal error) {
			outcome <- refusal
		})
	}); err != nil {
		return err
	}
	return <-outcome
}
