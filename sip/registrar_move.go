package sip

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// moveSubscriptions lets a device's subscriptions follow it to the flow or Contact that it has registered
// now, or that it has left once another is gone. before is the address of record as it was.
func (g *registrar) moveSubscriptions(tx *store.Tx, uri ident.URI, before []binding, made []madeBinding) {
	for i := range before {
		old := &before[i]
		if next := g.successor(tx, uri, old, made); next != nil && !next.leadsLike(old) {
			for _, identity := range identitiesOf(uri, before[i:i+1]) {
				g.moveDialogs(tx, Identity{URI: identity, Holder: old.Holder}, old, next, func(sub *subscription) bool {
					return bindingOfDialog(pointersTo(before), sub.Subscriber, sub.Origin, &sub.Path) == old
				})
			}
		}
	}
	// A client behind a NAT whose binding had ended is known by its Contact alone.
	for _, m := range made {
		if b := &m.binding; m.previous == nil && !b.thirdParty() {
			g.moveDialogs(tx, Identity{URI: uri, Holder: b.Holder}, b, b, func(sub *subscription) bool {
				return sub.Origin != b.Origin && sub.Path.Pinned && sipmsg.EqualURIs(sub.Path.Target, b.Path.Target) &&
					bindingOfDialog(pointersTo(before), sub.Subscriber, sub.Origin, &sub.Path) == nil
			})
		}
	}
}

func pointersTo(bindings []binding) (latestFirst []*binding) {
	for i := range slices.Backward(bindings) {
		latestFirst = append(latestFirst, &bindings[i])
	}
	return latestFirst
}

func (b *binding) leadsLike(other *binding) bool {
	return b.Contact == other.Contact && b.Origin == other.Origin && (b.thirdParty() || b.Path.Equal(&other.Path))
}

// successor returns the binding that takes the place of an earlier one, or nil.
func (g *registrar) successor(tx *store.Tx, uri ident.URI, old *binding, made []madeBinding) *binding {
	var next *binding
	for i := range made {
		if m := &made[i]; m.binding.sameDevice(old) || m.succeeds == old.ID {
			if next = &m.binding; m.matches(old) {
				return next
			}
		}
	}
	stays := slices.ContainsFunc(g.all(tx, uri), func(b binding) bool {
		return b.sameDevice(old) && b.regID() == old.regID() && b.leadsLike(old)
	})
	switch flow := old.Path.Flow; {
	case !stays && next == nil:
		return g.find(tx, Identity{URI: uri, Holder: old.Holder}, old.ID)
	case !stays || next == nil:
		return next
	case old.regID() != 0, old.Origin == next.Origin,
		g.server.transport.Open(flow) && flow.Protocol != transport.UDP && flow.Protocol != next.Path.Flow.Protocol:
		return nil // the device has added a flow, a Contact or a transport, and still uses this one
	}
	return next
}

// bindingOfDialog finds the binding of a dialog's peer by the dialog's origin and target, or returns nil.
func bindingOfDialog(bindings []*binding, peer Identity, origin string, path *transport.Path) (found *binding) {
	best := 0
	for _, b := range bindings {
		score := 0
		if b.Origin == origin {
			score += 2
		}
		if b.Contact != "" && sipmsg.EqualURIs(b.Contact, path.Target) {
			score++
		}
		if b.Holder == peer.Holder && score > best {
			found, best = b, score
		}
	}
	return found
}

// moveDialogs moves those of an identity's subscriptions that belong to the old binding.
func (g *registrar) moveDialogs(tx *store.Tx, id Identity, old, next *binding, belongs func(*subscription) bool) {
	n := g.server.notifier
	for _, key := range n.bySubscriber.Keys(tx, id.account()) {
		sub := *n.table.Get(tx, key)
		flow, to := sub.Path.Flow, next.Path.Flow
		if sub.Subscriber != id || !belongs(&sub) {
			continue
		}
		ownConnection := sub.Origin != old.Origin && flow.Protocol != transport.UDP && !g.closed(flow)
		if !next.thirdParty() && (flow.Protocol == transport.TLS && to.Protocol != transport.TLS ||
			ownConnection && flow.Remote.Addr() == to.Remote.Addr()) {
			continue
		}
		if sub.Path = movedPath(sub.Path, old, next); !next.thirdParty() {
			sub.Origin = next.Origin
		}
		n.table.Put(tx, key, &sub)
	}
}

// movedPath returns a dialog's path after its peer has gone from one binding to another. The route set
// stays if the same proxies are still on the way, as they are behind an IMS core.
func movedPath(path transport.Path, old, next *binding) transport.Path {
	if next.thirdParty() {
		if next.Contact != "" {
			path.Target = next.Contact
		}
		return path
	}
	moved := next.Path
	moved.Secure = path.Secure
	if next.Contact == old.Contact && moved.Pinned {
		moved.Target = path.Target
	}
	if moved.Relayed && len(moved.Routes) == 0 {
		moved.Routes = path.Routes
	}
	return moved
}

// livePath returns a dialog's own path, unless its connection has closed and the same device is
// registered over another flow that is no less secure.
func (g *registrar) livePath(peer Identity, path *transport.Path) *transport.Path {
	if !g.closed(path.Flow) {
		return path
	}
	var bindings []*binding
	g.server.store.View(func(r store.Reader) { bindings = g.of(r, peer) })
	old := bindingOfDialog(bindings, peer, originOf(path.Flow, nil), path)
	for _, b := range bindings {
		if old != nil && b.ID == old.ID && !b.thirdParty() &&
			b.Path.Flow.Protocol >= path.Flow.Protocol && !g.closed(b.Path.Flow) {
			return new(movedPath(*path, old, b))
		}
	}
	return path
}
