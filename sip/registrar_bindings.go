package sip

import (
	"slices"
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

// BindingID distinguishes the devices of one identity.
type BindingID string

// binding is one registered device.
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
}

func (b *binding) thirdParty() bool { return b.Origin == "" }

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
	expiry   *store.Expiry[ident.URI, addressOfRecord]
	count    atomic.Int64 // of the committed bindings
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
	g.expiry = store.NewExpiry(table, func(a *addressOfRecord) store.Instant {
		return slices.MinFunc(a.Bindings, func(x, y binding) int { return int(x.Expires - y.Expires) }).Expires
	}, func(tx *store.Tx, uri ident.URI, _ *addressOfRecord) {
		now := store.Now()
		g.remove(tx, uri, func(b *binding) bool { return b.Expires <= now })
	})
	return g, nil
}

func (g *registrar) all(r store.Reader, uri ident.URI) []binding {
	if record := g.table.Get(r, uri); record != nil {
		return record.Bindings
	}
	return nil
}

// of lists an identity's bindings, the most recently refreshed first.
func (g *registrar) of(r store.Reader, id Identity) []*binding {
	var found []*binding
	all := g.all(r, id.URI)
	for i := len(all) - 1; i >= 0; i-- {
		if all[i].Holder == id.Holder {
			found = append(found, &all[i])
		}
	}
	return found
}

func (g *registrar) find(r store.Reader, id Identity, wanted BindingID) *binding {
	for _, b := range g.of(r, id) {
		if b.ID == wanted {
			return b
		}
	}
	return nil
}

func (g *registrar) put(tx *store.Tx, uri ident.URI, b binding) {
	// Clone these substrings, so that the binding does not retain the request's headers.
	b.CallID, b.Contact = strings.Clone(b.CallID), strings.Clone(b.Contact)
	b.Params = sipmsg.Params(strings.Clone(string(b.Params)))
	if b.Contact == b.Path.Target {
		b.Contact = b.Path.Target
	}
	same := func(old binding) bool { return old.ID == b.ID && old.Holder == b.Holder }
	if all := g.all(tx, uri); len(all) >= maxBindings && !slices.ContainsFunc(all, same) {
		g.remove(tx, uri, func(old *binding) bool { return old == &all[0] })
	}
	g.table.Put(tx, uri, &addressOfRecord{append(slices.DeleteFunc(slices.Clone(g.all(tx, uri)), same), b)})
}

// remove deletes the bindings that match, and calls Application.Unregistered for each.
func (g *registrar) remove(tx *store.Tx, uri ident.URI, match func(*binding) bool) {
	var kept, ended []binding
	all := g.all(tx, uri)
	for i := range all {
		if match(&all[i]) {
			ended = append(ended, all[i])
		} else {
			kept = append(kept, all[i])
		}
	}
	switch {
	case len(ended) == 0:
		return
	case len(kept) == 0:
		g.table.Delete(tx, uri)
	default:
		g.table.Put(tx, uri, &addressOfRecord{kept})
	}
	for _, b := range ended {
		id := Identity{URI: uri, Holder: b.Holder}
		g.server.app.Unregistered(tx, Endpoint{Identity: id, Binding: b.ID, Path: &b.Path}, len(g.of(tx, id)) == 0)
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

// preferred picks among the identities that an IMS core asserts for one user: a registered one, or else
// the SIP URI rather than the tel URI.
func (g *registrar) preferred(asserted []ident.URI) Identity {
	at := 0
	if len(asserted) > 1 {
		g.server.store.View(func(r store.Reader) {
			at = slices.IndexFunc(asserted, func(uri ident.URI) bool { return len(g.of(r, Identity{URI: uri})) > 0 })
		})
		if at < 0 {
			at = max(0, slices.IndexFunc(asserted, func(uri ident.URI) bool { return uri.Domain() != "" }))
		}
	}
	return Identity{URI: asserted[at]}
}

func (g *registrar) heldByOther(r store.Reader, id Identity) bool {
	return slices.ContainsFunc(g.all(r, id.URI), func(b binding) bool { return b.Holder != id.Holder })
}

// bindingIDOf identifies the device of a Contact by its +sip.instance, or else by its URI and transport.
func bindingIDOf(contact sipmsg.Address) BindingID {
	if instance := contact.Params.Instance(); instance != "" {
		return BindingID("instance " + strings.ToLower(instance))
	}
	uri, _ := ident.ParseURI(contact.URI)
	target, _ := sipmsg.ParseTarget(contact.URI)
	if target.Transport == "udp" {
		target.Transport = ""
	}
	return BindingID(strings.TrimSpace("contact " + string(uri) + " " + target.Transport))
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
// Contact URI, on every node, under the rules of store.Table.Follow.
func (s *Server) FollowContacts(moved func(ident.URI)) {
	s.registrar.table.Follow(func(uri ident.URI, before, after *addressOfRecord) {
		if before != nil && after != nil && slices.ContainsFunc(after.Bindings, func(b binding) bool {
			return slices.ContainsFunc(before.Bindings, func(old binding) bool {
				return old.ID == b.ID && old.Holder == b.Holder && old.Contact != b.Contact
			})
		}) {
			moved(uri)
		}
	})
}
