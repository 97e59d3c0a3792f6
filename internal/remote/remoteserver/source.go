// Package remoteserver is an MC service server in another process, as the GMS
// sees it: a policy.DynamicSource and StatusSource over SIP (TS 23.280 10.1.5.6.3).
//
// There is one subscription for each group and each of its services, whose filter names the three
// types of dynamic data that the GMS keeps. Describe fetches the other types on demand. Nothing is
// stored, because a new dialog starts with the full state.
package remoteserver

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/sip"
)

const keptItems = sipbody.AffiliationItem | sipbody.RegroupItem | sipbody.EmergencyItem

// Source subscribes to the dynamic data of the groups that SetGroup names.
type Source struct {
	sip     *sip.Server
	peers   *peering.Peers
	server  *peering.Peer
	log     zerolog.Logger
	filters [service.Count]string
	refused atomic.Bool

	mu       sync.Mutex
	groups   map[ident.Group]*group
	regroups map[ident.Group]int // how many views name each
}

var (
	_ policy.DynamicSource = (*Source)(nil)
	_ policy.StatusSource  = (*Source)(nil)
)

// group has one listener of each kind, since there is one GMS.
type group struct {
	views        [service.Count]*view // nil for a service that it lacks
	affiliations func(policy.Affiliation)
	status       func(policy.Status)
}

// view is the server's last notified state of a group in one service.
type view struct {
	subscriber *sip.Subscriber
	members    map[ident.User][]ident.Client
	emergency  policy.Emergency
	regroup    ident.Group // a regroup at the server, not a temporary group of the GMS
}

// New returns a Source that follows no group yet.
func New(sipServer *sip.Server, peers *peering.Peers, log zerolog.Logger) *Source {
	s := &Source{
		sip: sipServer, peers: peers, server: peers.Own(peering.MCServer), log: log,
		groups: map[ident.Group]*group{}, regroups: map[ident.Group]int{},
	}
	for _, svc := range service.All {
		s.filters[svc] = sipbody.Filter{Items: keptItems}.Render(svc)
	}
	return s
}

// SetGroup subscribes in the services that a group has, and in no other.
func (s *Source) SetGroup(id ident.Group, services [service.Count]bool) {
	s.change(id, func(g *group) {
		for _, svc := range service.All {
			switch v := g.views[svc]; {
			case services[svc] && v == nil:
				v = &view{}
				g.views[svc], v.subscriber = v, s.subscribe(svc, id, v)
			case !services[svc] && v != nil:
				v.subscriber.Close()
				s.updateView(id, svc, &policy.GroupData{})
				g.views[svc] = nil
			}
		}
	})
}

// change edits a group's entry, which lasts while it has a view or a listener.
func (s *Source) change(id ident.Group, edit func(*group)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.groups[id] == nil {
		s.groups[id] = &group{}
	}
	g := s.groups[id]
	if edit(g); g.views == [service.Count]*view{} && g.affiliations == nil && g.status == nil {
		delete(s.groups, id)
	}
}

func (s *Source) subscribe(svc service.ID, id ident.Group, v *view) *sip.Subscriber {
	options := s.subscribeOptions(svc, id, s.filters[svc])
	options.Expires = sipbody.Forever
	options.Notified = func(n sip.ReceivedNotify) error {
		data, err := dataIn(svc, n)
		if data == nil || n.End != "" { // a new dialog follows an end, with the full state
			return err
		}
		s.refused.Store(false)
		s.mu.Lock()
		defer s.mu.Unlock()
		if g := s.groups[id]; g != nil && g.views[svc] == v {
			s.updateView(id, svc, data)
		}
		return nil
	}
	options.Refused = func(response sip.Response) {
		if !s.refused.Swap(true) {
			s.log.Warn().Int("status", response.Status).Str("group", string(id)).Stringer("service", svc).
				Msg("the MC service server refuses a subscription to dynamic data; trying again")
		}
	}
	return s.sip.Subscribe(options)
}

func (s *Source) subscribeOptions(svc service.ID, id ident.Group, filter string) sip.SubscribeOptions {
	names, info := svc.Names(), sipbody.Info{Service: svc, RequestURI: ident.URI(id)}
	return sip.SubscribeOptions{Outbound: sip.Outbound{
		To: s.server, URI: s.server.PSI.Services[svc], From: s.server.PSI.GMS,
		Headers: []sip.Header{
			{Name: "Event", Value: "presence"}, {Name: "Accept", Value: sipbody.PresenceType},
			{Name: "P-Asserted-Service", Value: names.ICSI},
		},
		Parts: []sip.Part{{Type: names.InfoType, Body: info.Render()}, {Type: sipbody.FilterType, Body: filter}},
	}}
}

// dataIn returns nil for a NOTIFY without a document.
func dataIn(svc service.ID, n sip.ReceivedNotify) (*policy.GroupData, error) {
	at := slices.IndexFunc(n.Parts, func(p sip.Part) bool { return p.Type == sipbody.PresenceType })
	if at < 0 {
		return nil, nil
	}
	doc, err := sipbody.ReadGroupDocument(svc, n.Parts[at].Body)
	if err != nil {
		return nil, sip.Refuse(400, "%v", err)
	}
	return &doc.GroupData, nil
}

// updateView replaces a view, and notifies the listeners of the differences. The caller holds the
// lock.
func (s *Source) updateView(id ident.Group, svc service.ID, data *policy.GroupData) {
	g := s.groups[id]
	v, had := g.views[svc], g.views[svc].members
	v.members = make(map[ident.User][]ident.Client, len(data.Members))
	for _, m := range data.Members {
		for _, c := range m.Clients {
			v.members[m.User] = append(v.members[m.User], c.Client)
		}
	}
	if g.affiliations != nil {
		for _, user := range slices.AppendSeq(slices.Collect(maps.Keys(had)), maps.Keys(v.members)) {
			if !slices.Equal(had[user], v.members[user]) {
				g.affiliations(policy.Affiliation{Service: svc, User: user, Clients: v.members[user]})
			}
		}
	}
	s.countRegroup(v.regroup, -1)
	v.emergency, v.regroup = data.Emergency, s.serversRegroup(data.Regroup)
	s.countRegroup(v.regroup, 1)
	if g.status != nil {
		g.status(s.statusOf(id))
	}
}

func (s *Source) countRegroup(id ident.Group, step int) {
	if s.regroups[id] += step; id == "" || s.regroups[id] == 0 {
		delete(s.regroups, id)
	}
}

// serversRegroup returns the ID of a regroup at the server, and "" for one of the GMS's own
// temporary groups. An mcxd server names the preconfigured group of its regroups. Another vendor's
// sends only an ID, which then has no document.
func (s *Source) serversRegroup(r *policy.RegroupData) ident.Group {
	if r == nil || r.Preconfigured == "" && (len(r.Constituents) > 0 || s.groups[r.ID] != nil) {
		return ""
	}
	return r.ID
}

func (s *Source) statusOf(id ident.Group) policy.Status {
	status := policy.Status{IsRegroup: s.regroups[id] > 0}
	if g := s.groups[id]; g != nil {
		for svc, v := range g.views {
			if v == nil {
				continue
			}
			if status.Emergency[svc] = v.emergency; v.regroup != "" && v.regroup != id {
				status.RegroupedInto = v.regroup
			}
		}
	}
	return status
}

// Status implements policy.StatusSource with the last notified state. If a regroup's NOTIFY is
// still in transit and the GMS forms a conflicting one, the server undoes its own.
func (s *Source) Status(_ store.Reader, id ident.Group) policy.Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.statusOf(id)
}

// SubscribeStatus implements policy.StatusSource.
func (s *Source) SubscribeStatus(id ident.Group, notify func(policy.Status)) (cancel func()) {
	s.change(id, func(g *group) {
		g.status = notify
		notify(s.statusOf(id))
	})
	return func() { s.change(id, func(g *group) { g.status = nil }) }
}

// SubscribeAffiliations implements policy.DynamicSource.
func (s *Source) SubscribeAffiliations(id ident.Group, notify func(policy.Affiliation)) (cancel func()) {
	s.change(id, func(g *group) {
		g.affiliations = notify
		for _, svc := range service.All {
			if v := g.views[svc]; v != nil {
				for user, clients := range v.members {
					notify(policy.Affiliation{Service: svc, User: user, Clients: clients})
				}
			}
		}
	})
	return func() { s.change(id, func(g *group) { g.affiliations = nil }) }
}
