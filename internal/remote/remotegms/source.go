// Package remotegms is a GMS in another process, as the MC service server sees
// it: a policy.Source over copies of its documents (TS 23.280 10.1.5.3a).
//
// A document is fetched together with its dependencies: a profile with the groups that it lists, a
// constituent with its temporary group, and that with its constituents. So every document that the
// rules can reach from a served user is available inside a transaction.
package remotegms

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"slices"

	"github.com/rs/zerolog"

	"mcxd/internal/admin"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/peering"
	"mcxd/internal/remote/doccache"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/sip"
)

// Config is what a Source needs.
type Config struct {
	Store      *store.Store
	SIP        *sip.Server
	Peers      *peering.Peers
	Self       ident.URI
	RadiusUnit geo.RadiusUnit
	Log        zerolog.Logger
}

// parsed is a parsed document. Only the field for its kind is set.
type parsed struct {
	group   *policy.Group
	profile *policy.Profile
	config  *policy.ServiceConfig
}

type stored = doccache.Copy[parsed]

// Source implements policy.Remote.
type Source struct {
	config        Config
	gms           *peering.Peer
	copies        *doccache.Cache[policy.Ref, parsed]
	byMember      *store.Index[ident.User, policy.Ref, stored]
	bySubordinate *store.Index[ident.Group, policy.Ref, stored]

	used            func(store.Reader, policy.Ref) bool
	observers       []policy.Observer
	configObservers []func(*store.Tx, service.ID)
}

var _ policy.Remote = (*Source)(nil)

// New loads the stored copies.
func New(config Config) (s *Source, err error) {
	s = &Source{config: config, gms: config.Peers.Own(peering.GMS)}
	s.copies, err = doccache.New(doccache.Config[policy.Ref, parsed]{
		Store: config.Store, Table: "gms-copy", SIP: config.SIP, Peers: config.Peers,
		Self: config.Self, Log: config.Log,
		Locate: s.locate, Read: s.read, Needs: s.needs, Changed: s.changed,
		Used: func(r store.Reader, ref policy.Ref) bool { return s.used(r, ref) },
	})
	if err != nil {
		return nil, err
	}
	s.byMember = store.NewIndex(s.copies.Table, func(_ policy.Ref, c *stored) (users []ident.User) {
		if g := orNone(c.Policy()).group; g != nil {
			for _, svc := range service.All {
				users = slices.AppendSeq(users, g.Members(svc))
			}
		}
		return users
	})
	s.bySubordinate = store.NewIndex(s.copies.Table, func(_ policy.Ref, c *stored) []ident.Group {
		if g := orNone(c.Policy()).group; g != nil {
			return slices.Clone(g.Subordinates)
		}
		return nil
	})
	return s, nil
}

// Start subscribes to the stored copies. Call it once requests can be sent.
func (s *Source) Start() { s.copies.Start() }

// Close cancels the fetches in flight.
func (s *Source) Close() { s.copies.Close() }

func orNone(m *parsed) parsed {
	if m == nil {
		return parsed{}
	}
	return *m
}

// locate looks for a profile under our name for the default one, and then under
// the standard's names for the first.
func (s *Source) locate(ref policy.Ref) doccache.Location {
	location := doccache.Location{Peer: s.gms, PSI: s.gms.PSI.CMS}
	switch kind, svc, id := ref.Split(); kind {
	case policy.GroupKind:
		location.PSI = s.gms.PSI.GMS
		location.Paths = []string{document.GroupAUID + "/global/byGroupID/" + url.PathEscape(string(id))}
	case policy.ProfileKind:
		folder := svc.Names().ProfileAUID + "/users/" + url.PathEscape(string(id)) + "/"
		location.Paths = []string{
			folder + policy.DefaultProfileName,
			folder + svc.String() + "-user-profile-0.xml",
			folder + svc.String() + "-user-profile-1.xml",
		}
	case policy.ConfigKind:
		location.Paths = []string{document.ServiceSpec{}.Path(svc)}
	}
	return location
}

// read parses as leniently as for a stored document, because validation is the GMS's task.
func (s *Source) read(ref policy.Ref, body string) (*parsed, error) {
	doc, err := xmltree.Parse(body)
	if err != nil {
		return nil, err
	}
	m, options := &parsed{}, document.Options{RadiusUnit: s.config.RadiusUnit, Stored: true}
	switch kind, svc, id := ref.Split(); kind {
	case policy.GroupKind:
		if m.group, err = document.ReadGroup(doc, options); err == nil && m.group.ID != ident.Group(id) {
			err = fmt.Errorf("it describes %s", m.group.ID)
		}
	case policy.ProfileKind:
		if m.profile, err = document.ReadProfile(svc, doc, options); err == nil && m.profile.User != ident.User(id) {
			err = fmt.Errorf("it describes %s", m.profile.User)
		}
	case policy.ConfigKind:
		m.config, err = document.ReadServiceConfig(svc, doc, options)
	}
	return m, err
}

func (s *Source) needs(_ policy.Ref, m *parsed) (refs []policy.Ref) {
	var groups []ident.Group
	if m.profile != nil {
		groups = slices.Concat(m.profile.Groups, m.profile.Implicit)
	}
	if m.group != nil {
		groups = slices.Clone(m.group.Constituents)
		for _, mark := range m.group.Regrouped {
			groups = append(groups, mark.Into)
		}
	}
	for _, id := range groups {
		if s.config.Peers.Partner(id.Domain()) == nil {
			refs = append(refs, policy.GroupRef(id))
		}
	}
	return refs
}

type change = doccache.Change[policy.Ref, parsed]

// observerOrder puts deleted groups first, then other groups, then the rest. The observer of a
// group must still find the affiliated members, whom the observer of a profile would de-affiliate.
func observerOrder(c change) int {
	switch kind, _, _ := c.Key.Split(); {
	case kind != policy.GroupKind:
		return 2
	case c.After != nil:
		return 1
	}
	return 0
}

func (s *Source) changed(tx *store.Tx, changes []change) {
	slices.SortStableFunc(changes, func(a, b change) int { return observerOrder(a) - observerOrder(b) })
	for _, c := range changes {
		before, after := orNone(c.Before), orNone(c.After)
		switch kind, svc, id := c.Key.Split(); kind {
		case policy.GroupKind:
			for _, observer := range s.observers {
				observer.GroupChanged(tx, ident.Group(id), before.group, after.group)
			}
		case policy.ProfileKind:
			for _, observer := range s.observers {
				observer.ProfileChanged(tx, svc, ident.User(id), before.profile, after.profile)
			}
		case policy.ConfigKind:
			for _, changed := range s.configObservers {
				changed(tx, svc)
			}
		}
	}
}

// Group implements policy.Source.
func (s *Source) Group(r store.Reader, id ident.Group) *policy.Group {
	return orNone(s.copies.Get(r, policy.GroupRef(id))).group
}

// GroupsOf implements policy.Source.
func (s *Source) GroupsOf(r store.Reader, svc service.ID, user ident.User) (found []*policy.Group) {
	for _, c := range s.byMember.Find(r, user) {
		if g := c.Policy().group; g.HasMember(svc, user) {
			found = append(found, g)
		}
	}
	return found
}

// SuperiorsOf implements policy.Source.
func (s *Source) SuperiorsOf(r store.Reader, id ident.Group) (superiors []ident.Group) {
	for _, c := range s.bySubordinate.Find(r, id) {
		superiors = append(superiors, c.Policy().group.ID)
	}
	return superiors
}

// Profile implements policy.Source.
func (s *Source) Profile(r store.Reader, svc service.ID, user ident.User) *policy.Profile {
	return orNone(s.copies.Get(r, policy.ProfileRef(svc, user))).profile
}

var unconfigured = &policy.ServiceConfig{}

// ServiceConfig implements policy.Source.
func (s *Source) ServiceConfig(r store.Reader, svc service.ID) *policy.ServiceConfig {
	if m := s.copies.Get(r, policy.ConfigRef(svc)); m != nil {
		return m.config
	}
	return unconfigured
}

// Subscribe implements policy.Source.
func (s *Source) Subscribe(observer policy.Observer) { s.observers = append(s.observers, observer) }

// SubscribeServiceConfig implements policy.Source.
func (s *Source) SubscribeServiceConfig(changed func(*store.Tx, service.ID)) {
	s.configObservers = append(s.configObservers, changed)
}

// Know implements policy.Remote.
func (s *Source) Know(refs ...policy.Ref) error {
	return s.copies.Ensure(context.Background(), refs...)
}

// Fetch implements policy.Remote.
func (s *Source) Fetch(refs ...policy.Ref) error {
	return s.copies.Fetch(context.Background(), refs...)
}

// Refresh implements policy.Remote.
func (s *Source) Refresh(refs ...policy.Ref) error {
	return s.copies.Refresh(context.Background(), refs...)
}

// Known implements policy.Remote.
func (s *Source) Known(r store.Reader, ref policy.Ref) bool { return s.copies.Known(r, ref) }

// Keep implements policy.Remote.
func (s *Source) Keep(used func(store.Reader, policy.Ref) bool) { s.used = used }

// Admin maintains the catalogs of the copies, and of the groups among them. Call it before the node
// starts to serve.
func (s *Source) Admin(catalogs *admin.Catalogs) admin.Copies {
	admin.Follow(&catalogs.Copies, s.config.Store, s.copies.Table, func(ref policy.Ref, _ *stored) admin.Listing {
		return admin.Listing{ID: string(ref)}
	})
	admin.Follow(&catalogs.Groups, s.config.Store, s.copies.Table, func(_ policy.Ref, c *stored) admin.Listing {
		if g := orNone(c.Policy()).group; g != nil {
			return admin.Listing{Feed: admin.FromGMS, ID: string(g.ID), Name: g.Name}
		}
		return admin.Listing{}
	})
	return s
}

// Copy implements admin.Copies.
func (s *Source) Copy(r store.Reader, ref policy.Ref) *admin.Copy {
	c := s.copies.Table.Get(r, ref)
	if c == nil {
		return nil
	}
	return &admin.Copy{
		Document: ref, Path: cmp.Or(c.Path, s.locate(ref).Paths[0]),
		Absent: c.Path == "", ETag: c.ETag, Fetched: c.Fetched.Time(),
	}
}
