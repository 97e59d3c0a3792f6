package partner

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/remote/doccache"
	"mcxd/internal/store"
	"mcxd/internal/store/reconciler"
	"mcxd/internal/xml/xmltree"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/tables"
	"mcxd/mcserver/internal/userrecord"
	"mcxd/sip"
)

// areasTimeout leaves the rest of a PUBLISH attempt's time to the PUBLISH.
const areasTimeout = 2 * time.Second

// missingAreas is the stored intent to fetch a partner's group whose affiliations went ahead without its areas.
type missingAreas struct{}

// Areas caches the areas of the partners' groups to which our users affiliate (TS 23.280 10.8.4.5).
type Areas struct {
	db         *tables.Tables
	records    *userrecord.Records
	unit       geo.RadiusUnit
	log        zerolog.Logger
	cache      *doccache.Cache[ident.Group, policy.Group]
	missing    *store.Table[ident.Group, missingAreas]
	reconciler *reconciler.Runner[ident.Group, missingAreas]
}

// NewAreas loads the cache. unit is that of the radii in partners' documents.
func NewAreas(
	db *tables.Tables, records *userrecord.Records, server *sip.Server, unit geo.RadiusUnit, log zerolog.Logger,
) (a *Areas, err error) {
	a = &Areas{db: db, records: records, unit: unit, log: log}
	a.cache, err = doccache.New(doccache.Config[ident.Group, policy.Group]{
		Store: db.Store, Table: "partner-group", SIP: server, Peers: db.Peers, Self: db.PSI[service.MCPTT], Log: log,
		Locate: a.locate, Read: a.read, Changed: a.changed, Used: a.used, HiddenIsAbsent: true,
	})
	if err != nil {
		return nil, err
	}
	if a.missing, err = store.NewTable[ident.Group, missingAreas](db.Store, "partner-group-missing", nil); err != nil {
		return nil, err
	}
	a.reconciler = reconciler.New(reconciler.Config[ident.Group, missingAreas]{
		Store: db.Store, Table: a.missing, Log: log, Attempt: a.fetchMissing,
		Peer: func(id ident.Group, _ *missingAreas) string { return id.Domain() },
	})
	return a, nil
}

// Start follows the cached documents, and fetches the missing ones.
func (a *Areas) Start() {
	a.cache.Start()
	a.reconciler.Start()
}

// Close undoes Start.
func (a *Areas) Close() {
	a.reconciler.Close()
	a.cache.Close()
}

// Get returns a policy with only the areas of a partner's group, or nil if they are unknown.
func (a *Areas) Get(r store.Reader, id ident.Group) *policy.Group { return a.cache.Get(r, id) }

func (a *Areas) used(r store.Reader, id ident.Group) bool {
	return slices.ContainsFunc(service.All[:], func(svc service.ID) bool {
		return tables.Any(a.db.RemoteAffiliations.ByGroup.Find(r, model.Scope(svc, id)))
	})
}

func (a *Areas) locate(id ident.Group) doccache.Location {
	at := doccache.Location{
		Peer:  a.db.Peers.Partner(id.Domain()),
		Paths: []string{document.GroupAUID + "/global/byGroupID/" + url.PathEscape(string(id))},
	}
	if at.Peer != nil {
		at.PSI = at.Peer.PSI.GMS
	}
	return at
}

// read keeps only the areas, because the owning server applies all the rest.
func (a *Areas) read(id ident.Group, body string) (*policy.Group, error) {
	doc, err := xmltree.Parse(body)
	if err != nil {
		return nil, err
	}
	g, err := document.ReadGroup(doc, document.Options{RadiusUnit: a.unit, Stored: true})
	if err != nil {
		return nil, err
	}
	return &policy.Group{ID: id, Permitted: g.Permitted, Mandatory: g.Mandatory}, nil
}

func (a *Areas) changed(tx *store.Tx, changes []doccache.Change[ident.Group, policy.Group]) {
	for _, c := range changes {
		if !rules.HasArea(c.Before) && !rules.HasArea(c.After) {
			continue
		}
		for _, svc := range service.All {
			users := a.db.AffiliatedTo(tx, svc, c.Key)
			if c.Before == nil {
				for _, user := range users {
					recheckAffiliation(a.records.Begin(tx, svc, user), c.Key)
				}
			}
			a.records.Enforce(tx, svc, users...)
		}
	}
}

// recheckAffiliation applies the rules for a new affiliation to the clients that affiliated
// to a partner's group before its areas were known.
func recheckAffiliation(e *userrecord.Edit, id ident.Group) {
	ended := false
	for i := range e.Clients {
		c := &e.Clients[i]
		if a := c.Affiliation(id); a == nil || a.Remote == "" {
			continue
		}
		if why := e.Policy.MayAffiliate(id, e.Policy.Position(&e.User, c)); why.Refused() {
			c.Deaffiliate(id)
			e.Log("de-affiliated", c.ID, why)
			ended = true
		}
	}
	if ended {
		e.Save()
	}
}

// fetchFirst fetches a group's areas before its first PUBLISH. A partner need not serve us
// XCAP, so if that fails the affiliation goes ahead, and later ones do not wait.
func (a *Areas) fetchFirst(ctx context.Context, id ident.Group) error {
	var missing bool
	if a.db.Store.View(func(r store.Reader) { missing = a.missing.Get(r, id) != nil }); missing {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, areasTimeout)
	defer cancel()
	err := a.cache.Ensure(ctx, id)
	if err == nil {
		return nil
	}
	a.log.Info().Str("group", string(id)).AnErr("reason", err).Msg("the areas of a partner's group are unknown")
	return a.db.Store.Update(func(tx *store.Tx) error {
		a.missing.Put(tx, id, &missingAreas{})
		return nil
	})
}

// fetchMissing is retried until the partner answers, or no user is in the group.
func (a *Areas) fetchMissing(ctx context.Context, id ident.Group, _ *missingAreas) error {
	err := a.cache.Ensure(ctx, id)
	failure, _ := errors.AsType[*doccache.Error](err)
	return a.db.Store.Update(func(tx *store.Tx) error {
		if err != nil && (failure == nil || !failure.Lasting) && a.used(tx, id) {
			return err
		}
		a.missing.Delete(tx, id)
		return nil
	})
}
