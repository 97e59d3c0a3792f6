package mcserver

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"time"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/remote/doccache"
	"mcxd/internal/store"
	"mcxd/internal/store/reconciler"
	"mcxd/internal/xml/xmltree"
)

// areaPatience leaves the rest of an attempt to the PUBLISH.
const areaPatience = 2 * time.Second

// missingAreas is the stored intent to fetch a partner's group whose
// affiliations have gone ahead without its areas.
type missingAreas struct{}

// loadPartnerGroups keeps copies of the partners' groups that users claim. Only
// the serving side has positions, so it applies their areas (TS 23.280 10.8.4.5).
func (s *Server) loadPartnerGroups() (err error) {
	s.partnerGroups, err = doccache.New(doccache.Config[ident.Group, policy.Group]{
		Store: s.store, Table: "partner-group", SIP: s.config.SIP, Peers: s.config.Peers, Self: s.config.PSI[service.MCPTT], Log: s.config.Log,
		Locate: s.locatePartnerGroup, Read: s.readPartnerGroup, Changed: s.areasChanged, HiddenIsAbsent: true,
		Used: s.isClaimed,
	})
	if err != nil {
		return err
	}
	if s.owners.missingAreas, err = store.NewTable[ident.Group, missingAreas](s.store, "partner-group-missing", nil); err != nil {
		return err
	}
	runner := reconciler.New(reconciler.Config[ident.Group, missingAreas]{
		Store: s.store, Table: s.owners.missingAreas, Log: s.config.Log, Attempt: s.fetchMissingAreas,
		Lane: func(id ident.Group, _ *missingAreas) string { return id.Domain() },
	})
	s.onStart, s.onClose = append(s.onStart, s.partnerGroups.Start, runner.Start), append(s.onClose, runner.Close, s.partnerGroups.Close)
	return nil
}

func (s *Server) isClaimed(r store.Reader, id ident.Group) bool {
	return slices.ContainsFunc(service.All[:], func(svc service.ID) bool { return some(s.claims.byGroup.Find(r, scope(svc, id))) })
}

func (s *Server) locatePartnerGroup(id ident.Group) doccache.Location {
	place := doccache.Location{Peer: s.config.Peers.Partner(id.Domain()), Paths: []string{document.GroupAUID + "/global/byGroupID/" + url.PathEscape(string(id))}}
	if place.Peer != nil {
		place.PSI = place.Peer.PSI.GMS
	}
	return place
}

// readPartnerGroup keeps only the areas: all else is the owner's to apply.
func (s *Server) readPartnerGroup(id ident.Group, body string) (*policy.Group, error) {
	doc, err := xmltree.Parse(body)
	if err != nil {
		return nil, err
	}
	g, err := document.ReadGroup(doc, document.Options{RadiusUnit: s.config.RadiusUnit, Stored: true})
	if err != nil {
		return nil, err
	}
	return &policy.Group{ID: id, Permitted: g.Permitted, Mandatory: g.Mandatory}, nil
}

func (s *Server) areasChanged(tx *store.Tx, changes []doccache.Change[ident.Group, policy.Group]) {
	for _, c := range changes {
		if !fenced(c.Before) && !fenced(c.After) {
			continue
		}
		for _, svc := range service.All {
			users := s.affiliatedTo(tx, svc, c.Key)
			if c.Before == nil {
				for _, user := range users {
					s.edit(tx, svc, user).checkEntry(c.Key)
				}
			}
			s.enforceAll(tx, svc, users)
		}
	}
}

// checkEntry applies the rules for joining to the clients that have joined a
// partner's group before its areas were known.
func (d *draft) checkEntry(id ident.Group) {
	ended := false
	for i := range d.Devices {
		dev := &d.Devices[i]
		if a := dev.affiliation(id); a == nil || a.Remote == "" {
			continue
		}
		if v := d.standing.mayJoin(id, d.standing.position(&d.user, dev)); v.rule != "" {
			dev.Affiliations, ended = slices.DeleteFunc(slices.Clone(dev.Affiliations), func(a affiliation) bool { return a.Group == id }), true
			d.report("de-affiliated", dev.ID, []verdict{v})
		}
	}
	if ended {
		d.save()
	}
}

// learnAreas fetches a group's areas before its first PUBLISH. A partner need
// not serve XCAP to us, so without them the affiliation goes ahead, and no later
// one waits for them.
func (s *Server) learnAreas(ctx context.Context, id ident.Group) error {
	var missing bool
	if s.store.View(func(r store.Reader) { missing = s.owners.missingAreas.Get(r, id) != nil }); missing {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, areaPatience)
	defer cancel()
	err := s.partnerGroups.Ensure(ctx, id)
	if err == nil {
		return nil
	}
	s.config.Log.Info().Str("group", string(id)).AnErr("reason", err).Msg("the areas of a partner's group are unknown")
	return s.store.Update(func(tx *store.Tx) error {
		s.owners.missingAreas.Put(tx, id, &missingAreas{})
		return nil
	})
}

// fetchMissingAreas asks until the owner answers, or nobody claims the group.
func (s *Server) fetchMissingAreas(ctx context.Context, id ident.Group, _ *missingAreas) error {
	err := s.partnerGroups.Ensure(ctx, id)
	failure, _ := errors.AsType[*doccache.Error](err)
	return s.store.Update(func(tx *store.Tx) error {
		if err != nil && (failure == nil || !failure.Lasting) && s.isClaimed(tx, id) {
			return err
		}
		s.owners.missingAreas.Delete(tx, id)
		return nil
	})
}

// trackedGroups lists the groups whose areas a user is told of.
func (d *draft) trackedGroups() []*policy.Group {
	groups := d.server.policy.GroupsOf(d.tx, d.standing.svc, d.standing.user)
	for _, id := range d.standing.profile.Groups {
		if g := d.standing.partnerAreas(id); g != nil {
			groups = append(groups[:len(groups):len(groups)], g)
		}
	}
	return groups
}

// abroad is what the rules may ask about groups that are not stored here.
type abroad struct {
	server *Server
	reader store.Reader
}

func (a abroad) isPartners(id ident.Group) bool { return a.server.ownerOf(a.reader, id) != nil }

// partnerAreas gives the areas of a partner's group, or nil if they are unknown.
func (a abroad) partnerAreas(id ident.Group) *policy.Group {
	if !a.isPartners(id) {
		return nil
	}
	return a.server.partnerGroups.Get(a.reader, id)
}
