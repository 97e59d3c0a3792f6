package mcserver

import (
	"context"
	"net/url"
	"time"

	"mcxd/internal/document"
	"mcxd/internal/ident"
	"mcxd/internal/mirror"
	"mcxd/internal/policy"
	"mcxd/internal/service"
	"mcxd/internal/store"
	"mcxd/internal/xmltree"
)

// areaPatience leaves the rest of an attempt to the PUBLISH.
const areaPatience = 2 * time.Second

// loadPartnerGroups keeps copies of the partners' groups that users claim. Only
// the serving side has positions, so it applies their areas (TS 23.280 10.8.4.5).
func (s *Server) loadPartnerGroups() (err error) {
	s.partnerGroups, err = mirror.New(mirror.Config[ident.Group, policy.Group]{
		Store: s.store, Table: "partner-group", SIP: s.config.SIP, Peers: s.config.Peers, Self: s.config.PSI[service.MCPTT], Log: s.config.Log,
		Locate: s.locatePartnerGroup, Read: s.readPartnerGroup, Changed: s.areasChanged, HiddenIsAbsent: true,
		Used: func(r store.Reader, id ident.Group) (used bool) {
			for _, svc := range service.All {
				used = used || len(s.claims.byGroup.Keys(r, scope(svc, id))) > 0
			}
			return used
		},
	})
	if err == nil {
		s.onStart, s.onClose = append(s.onStart, s.partnerGroups.Start), append(s.onClose, s.partnerGroups.Close)
	}
	return err
}

func (s *Server) locatePartnerGroup(id ident.Group) mirror.Place {
	place := mirror.Place{Peer: s.config.Peers.Partner(id.Domain()), Paths: []string{document.GroupAUID + "/global/byGroupID/" + url.PathEscape(string(id))}}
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

func (s *Server) areasChanged(tx *store.Tx, changes []mirror.Change[ident.Group, policy.Group]) {
	for _, c := range changes {
		for _, svc := range service.All {
			if fenced(c.Before) || fenced(c.After) {
				s.enforceAll(tx, svc, s.affiliatedTo(tx, svc, c.Key))
			}
		}
	}
}

// learnAreas fetches a group's areas before its first PUBLISH. A partner need
// not serve XCAP to us, so without them the affiliation goes ahead.
func (s *Server) learnAreas(ctx context.Context, id ident.Group) {
	ctx, cancel := context.WithTimeout(ctx, areaPatience)
	defer cancel()
	if err := s.partnerGroups.Know(ctx, id); err != nil {
		s.config.Log.Info().Str("group", string(id)).AnErr("reason", err).Msg("the areas of a partner's group are unknown")
	}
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
