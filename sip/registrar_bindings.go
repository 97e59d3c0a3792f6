package sip

import (
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// maxBindings bounds one address of record. A further binding evicts the one that was refreshed longest
// ago, which is most likely that of a client that restarted on another port.
const maxBindings = 64

// maxTokenIdentities bounds the identities that one user has registered by token alone.
const maxTokenIdentities = 64

// BindingID distinguishes the devices of one identity. A device that has registered several flows or
// Contacts has the same one in each of its bindings.
type BindingID string

// binding is one registered Contact.
type binding struct {
	ID      BindingID      `cbor:"1,keyasint"`
	Holder  ident.URI      `cbor:"2,keyasint,omitempty"` // as in Identity
	Path    transport.Path `cbor:"3,keyasint"`
	Params  sipmsg.Params  `cbor:"4,keyasint,omitempty"` // of the user's Contact, without expires
	Expires store.Instant  `cbor:"5,keyasint"`
	CallID  string         `cbor:"6,keyasint"`
	CSeq    uint32         `cbor:"7,keyasint"`
	// Origin is the source whose requests are authenticated as this identity. It is empty for a
	// third-party registration, where the IMS core must assert the identity in each request.
	Origin string `cbor:"8,keyasint,omitempty"`
	// Contact is the URI of the user's Contact, if that is known.
	Contact string `cbor:"9,keyasint,omitempty"`
	// IgnoresRegID says that the reg-id in Params came through a proxy that does not keep flows.
	IgnoresRegID bool `cbor:"10,keyasint,omitempty"`
	// Core is set only for a third-party registration, and not for those of format version 2.
	Core *coreRegistration `cbor:"11,keyasint,omitempty"`
}

func (b *binding) thirdParty() bool { return b.Origin == "" }

// regID returns the number of the binding's flow (RFC 5626 6), or 0 if it is not bound to one.
func (b *binding) regID() uint64 {
	if b.IgnoresRegID || b.Params.Instance() == "" {
		return 0
	}
	number, _ := strconv.ParseUint(b.Params.Get("reg-id"), 10, 32)
	return number
}

func (b *binding) sameInstance(other *binding) bool {
	instance := b.Params.Instance()
	return instance != "" && strings.EqualFold(instance, other.Params.Instance())
}

func (b *binding) sameDevice(other *binding) bool {
	return b.ID == other.ID && b.Holder == other.Holder
}

// addressOfRecord holds the bindings of one URI, the most recently refreshed last.
type addressOfRecord struct {
	Bindings []binding `cbor:"1,keyasint"`
}

func (a *addressOfRecord) size() int64 {
	if a == nil {
		return 0
	}
	return int64(len(a.Bindings))
}

type registrar struct {
	server   *Server
	table    *store.Table[ident.URI, addressOfRecord]
	byHolder *store.Index[ident.URI, ident.URI, addressOfRecord]
	// byAssociated finds an address of record by the other identities of its implicit registration set.
	byAssociated *store.Index[ident.URI, ident.URI, addressOfRecord]
	expiry       *store.Expiry[ident.URI, addressOfRecord]
	count        atomic.Int64 // of the committed bindings
}

func newRegistrar(s *Server) (*registrar, error) {
	table, err := store.NewTable[ident.URI, addressOfRecord](s.store, "binding", nil)
	if err != nil {
		return nil, err
	}
	g := &registrar{server: s, table: table}
	s.store.View(func(r store.Reader) {
		for _, a := range table.All(r) {
			g.count.Add(a.size())
		}
	})
	table.Follow(func(_ ident.URI, before, after *addressOfRecord) { g.count.Add(after.size() - before.size()) })
	g.byHolder = store.NewIndex(table, func(_ ident.URI, a *addressOfRecord) (holders []ident.URI) {
		for _, b := range a.Bindings {
			if b.Holder != "" {
				holders = append(holders, b.Holder)
			}
		}
		return holders
	})
	g.byAssociated = store.NewIndex(table, func(uri ident.URI, a *addressOfRecord) []ident.URI {
		return identitiesOf(uri, a.Bindings)[1:]
	})
	g.expiry = store.NewExpiry(table, func(a *addressOfRecord) store.Instant {
		return slices.MinFunc(a.Bindings, func(x, y binding) int { return int(x.Expires - y.Expires) }).Expires
	}, func(tx *store.Tx, uri ident.URI, a *addressOfRecord) {
		now := store.Now()
		expired := func(b binding) bool { return b.Expires <= now }
		g.replace(tx, uri, slices.DeleteFunc(slices.Clone(a.Bindings), expired))
	})
	return g, nil
}

func (g *registrar) all(r store.Reader, uri ident.URI) []binding {
	if record := g.table.Get(r, uri); record != nil {
		return record.Bindings
	}
	return nil
}

// of lists an identity's bindings, the most recently refreshed first. Those that it has through an
// implicit registration set follow its own.
func (g *registrar) of(r store.Reader, id Identity) []*binding {
	var found []*binding
	all := g.all(r, id.URI)
	for i := len(all) - 1; i >= 0; i-- {
		if all[i].Holder == id.Holder {
			found = append(found, &all[i])
		}
	}
	if id.Holder != "" {
		return found
	}
	for _, record := range g.byAssociated.Find(r, id.URI) {
		for i := len(record.Bindings) - 1; i >= 0; i-- {
			if b := &record.Bindings[i]; slices.Contains(b.core().Associated, id.URI) {
				found = append(found, b)
			}
		}
	}
	return found
}

// find returns the binding by which to reach a device: its latest one whose connection has not closed, or
// else its latest.
func (g *registrar) find(r store.Reader, id Identity, device BindingID) *binding {
	found := slices.DeleteFunc(g.of(r, id), func(b *binding) bool { return b.ID != device })
	switch len(found) {
	case 0:
		return nil
	case 1:
		return found[0]
	}
	return found[max(0, slices.IndexFunc(found, func(b *binding) bool { return !g.closed(b.Path.Flow) }))]
}

func (g *registrar) closed(flow transport.Flow) bool {
	return flow.Protocol != transport.UDP && !g.server.transport.Open(flow)
}

// replace stores an address of record that has gained no binding.
func (g *registrar) replace(tx *store.Tx, uri ident.URI, after []binding) {
	before := g.all(tx, uri)
	g.put(tx, uri, after)
	g.moveSubscriptions(tx, uri, before, nil)
	g.reportEnded(tx, uri, before)
}

func (g *registrar) put(tx *store.Tx, uri ident.URI, bindings []binding) {
	if len(bindings) == 0 {
		g.table.Delete(tx, uri)
	} else {
		g.table.Put(tx, uri, &addressOfRecord{bindings})
	}
}

// reportEnded calls Application.Unregistered for each device of the earlier bindings that has none left,
// once for each identity that it has lost.
func (g *registrar) reportEnded(tx *store.Tx, uri ident.URI, before []binding) {
	for _, identity := range identitiesOf(uri, before) {
		var ended []*binding
		for i := range before {
			b, id := &before[i], Identity{URI: identity, Holder: before[i].Holder}
			if identity != uri && !slices.Contains(b.core().Associated, identity) {
				continue
			}
			left := g.of(tx, id)
			if slices.ContainsFunc(left, b.sameDevice) || slices.ContainsFunc(ended, b.sameDevice) {
				continue
			}
			ended = append(ended, b)
			e := Endpoint{Identity: id, Binding: b.ID, Path: &b.Path, Unsure: b.thirdParty()}
			g.server.app.Unregistered(tx, e, len(left) == 0)
		}
	}
}

// onFlow returns the first of the claims that is registered from the origin.
func (g *registrar) onFlow(claims []ident.URI, origin string) (id Identity, ok bool) {
	now := store.Now()
	g.server.store.View(func(r store.Reader) {
		for _, claim := range claims {
			for _, b := range slices.Backward(g.all(r, claim)) {
				if b.Origin == origin && b.Expires > now {
					id, ok = Identity{URI: claim, Holder: b.Holder}, true
					return
				}
			}
		}
	})
	return id, ok
}

func (g *registrar) heldByOther(r store.Reader, id Identity) bool {
	return len(g.byAssociated.Keys(r, id.URI)) > 0 ||
		slices.ContainsFunc(g.all(r, id.URI), func(b binding) bool { return b.Holder != id.Holder })
}

// ContactOf returns the Contact URI of a device, or "" if that is not known.
func (s *Server) ContactOf(r store.Reader, e Endpoint) string {
	if b := s.registrar.find(r, e.Identity, e.Binding); b != nil {
		return b.Contact
	}
	if e.Path != nil && e.Path.Target != string(e.Identity.URI) {
		return e.Path.Target
	}
	return ""
}

// FollowContacts calls moved when a registered device of the identity has a new
// Contact URI or flow, on every node, under the rules of store.Table.Follow.
func (s *Server) FollowContacts(moved func(ident.URI)) {
	s.registrar.table.Follow(func(uri ident.URI, before, after *addressOfRecord) {
		if before != nil && after != nil && slices.ContainsFunc(after.Bindings, func(b binding) bool {
			old, latest := latestOf(before.Bindings, &b), latestOf(after.Bindings, &b)
			return old != nil && (old.Contact != latest.Contact || !old.Path.Equal(&latest.Path))
		}) {
			for _, identity := range identitiesOf(uri, after.Bindings) {
				moved(identity)
			}
		}
	})
}

// latestOf returns the device's most recently refreshed binding among those, or nil.
func latestOf(bindings []binding, device *binding) *binding {
	for i := len(bindings) - 1; i >= 0; i-- {
		if bindings[i].sameDevice(device) {
			return &bindings[i]
		}
	}
	return nil
}
