package tables

import (
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/rules"
)

// UserPolicy returns what the rules need to decide about a user. Its lookups are valid for as long as r is.
func (t *Tables) UserPolicy(r store.Reader, svc service.ID, id ident.User) rules.UserPolicy {
	p := rules.UserPolicy{
		Lookup: &lookup{t, r, svc, id}, Service: svc, User: id,
		Profile: t.Policy.Profile(r, svc, id), AllowUnknownPosition: t.AllowUnknownPosition,
	}
	if peer := t.ServingPartner(r, svc, id); peer != nil {
		p.Partner = peer.Domain
	}
	return p
}

// lookup implements rules.Lookup.
type lookup struct {
	tables *Tables
	reader store.Reader
	svc    service.ID
	user   ident.User
}

func (l *lookup) Group(id ident.Group) *policy.Group { return l.tables.Policy.Group(l.reader, id) }

func (l *lookup) Position(u *model.User, c *model.Client) *geo.Point {
	if report := l.tables.LatestReport(l.reader, u, c); report != nil {
		return &report.Point
	}
	return nil
}

func (l *lookup) IsPartnerGroup(id ident.Group) bool {
	return l.tables.OwningPartner(l.reader, id) != nil
}

func (l *lookup) PartnerAreas(id ident.Group) *policy.Group {
	if !l.IsPartnerGroup(id) {
		return nil
	}
	return l.tables.PartnerAreas(l.reader, id)
}

func (l *lookup) CheckDomain(id ident.URI) refuse.Reason {
	return l.tables.CheckDomain(l.reader, l.svc, l.user, id)
}

// LatestReport returns the latest location report of one of a user's clients, or nil.
func (t *Tables) LatestReport(r store.Reader, u *model.User, c *model.Client) *model.LocationReport {
	return t.Positions.Get(r, c.Endpoint.Identity.String()).Latest(u, c)
}
