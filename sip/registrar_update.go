package sip

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// contactChange is what a REGISTER asks for one Contact, which may be "*".
type contactChange struct {
	binding  binding
	lifetime uint32 // 0 removes
}

func (c contactChange) binds() bool { return c.lifetime > 0 }

// matches reports whether the change is about that binding. Two flows are compared by instance ID and
// reg-id (RFC 5626 6), and all other Contacts by their URIs (RFC 3261 10.3 step 7).
func (c *contactChange) matches(old *binding) bool {
	b := &c.binding
	switch {
	case b.Holder != old.Holder:
		return false
	case b.Contact == "*":
		return old.thirdParty() || !b.thirdParty()
	case b.thirdParty() != old.thirdParty():
		return false
	case b.regID() != 0 && old.regID() != 0:
		return b.sameInstance(old) && b.regID() == old.regID()
	case b.thirdParty():
		return c.matchesThirdParty(old)
	}
	return sipmsg.EqualURIs(b.Contact, old.Contact)
}

// checkOrder refuses a change that a later REGISTER has overtaken (RFC 3261 10.3 steps 6 and 7). An equal
// CSeq passes, since it may be a retransmission whose transaction was lost in a restart.
func (c *contactChange) checkOrder(old *binding) error {
	if b := &c.binding; old.CallID == b.CallID && b.CSeq < old.CSeq {
		return Refuse(500, "CSeq %d is older than the %d of this registration", b.CSeq, old.CSeq)
	}
	return nil
}

// withLeftovers adds, to a request that only removes, the removal of what the same instance registered
// from another port before it restarted. Its new Call-ID shows that it no longer knows those Contacts, and
// they would keep it logged on.
func (g *registrar) withLeftovers(before []binding, changes []contactChange) []contactChange {
	if slices.ContainsFunc(changes, contactChange.binds) {
		return changes
	}
	for _, c := range changes {
		b, earlier := &c.binding, before
		at := slices.IndexFunc(before, func(old binding) bool { return c.matches(&old) })
		if at >= 0 {
			earlier = before[:at]
		}
		for _, old := range earlier {
			inUse := at >= 0 && !old.thirdParty() && old.Path.Flow.Protocol != transport.UDP && !g.closed(old.Path.Flow)
			if b.sameInstance(&old) && b.regID()+old.regID() == 0 && b.userCallID() != old.userCallID() &&
				sameUserAndHost(b.Contact, old.Contact) && !inUse {
				leftover := c
				leftover.binding.Contact = old.Contact
				changes = append(slices.Clip(changes), leftover)
			}
		}
	}
	return changes
}

// userCallID is the Call-ID of the user's own REGISTER.
func (b *binding) userCallID() string { return cmp.Or(b.core().CallID, b.CallID) }

func sameUserAndHost(a, b string) bool {
	x, errX := ident.ParseURI(a)
	y, errY := ident.ParseURI(b)
	return errX == nil && errY == nil && x.Name() == y.Name() && x.Domain() == y.Domain()
}

// madeBinding is a binding that a REGISTER has added or refreshed.
type madeBinding struct {
	contactChange
	previous *binding  // what it refreshes or replaces, or else the latest binding of its device, or nil
	succeeds BindingID // as in Registration
}

// update applies a REGISTER's changes to an address of record, and tells the application the net result,
// so that a device which swaps one Contact for another stays registered throughout.
func (g *registrar) update(
	tx *store.Tx, uri ident.URI, sender Identity, changes []contactChange, registered registeredFunc,
) (parts []Part, err error) {
	if len(changes) == 0 {
		return nil, nil
	}
	before := g.all(tx, uri)
	kept, made, err := applyChanges(before, changes)
	if err != nil {
		return nil, err
	}
	after := slices.Clone(kept)
	for i := range made {
		made[i].complete(uri, before, after)
		made[i].succeeds = predecessor(&made[i].binding, before, kept, made)
		after = append(after, made[i].binding)
	}
	g.put(tx, uri, slices.Clone(after[max(0, len(after)-maxBindings):]))
	g.moveSubscriptions(tx, uri, before, made)
	for _, m := range made {
		b := m.binding
		registration := Registration{
			Endpoint: Endpoint{Identity: sender, Binding: b.ID}, After: b.Params, Succeeds: m.succeeds,
		}
		if old := m.previous; old != nil {
			registration.Before, registration.Moved = old.Params, old.Contact != b.Contact
		}
		more, err := registered(tx, registration)
		if err != nil {
			return nil, err
		}
		if len(more) > 0 {
			parts = more
		}
	}
	g.reportEnded(tx, uri, before)
	return parts, nil
}

// applyChanges returns the earlier bindings that no change touches, and those that the changes make.
func applyChanges(before []binding, changes []contactChange) (kept []binding, made []madeBinding, err error) {
	kept = slices.Clone(before)
	for _, c := range changes {
		var previous *binding
		for i := range before {
			if !c.matches(&before[i]) {
				continue
			}
			if err := c.checkOrder(&before[i]); err != nil {
				return nil, nil, err
			}
			previous = &before[i]
		}
		kept = slices.DeleteFunc(kept, func(old binding) bool { return c.matches(&old) })
		// A client that moves a flow lists the old Contact and the new one with the same reg-id.
		made = slices.DeleteFunc(made, func(m madeBinding) bool {
			return c.matches(&m.binding) && (c.binds() || sipmsg.EqualURIs(c.binding.Contact, m.binding.Contact))
		})
		if c.binds() {
			made = append(made, madeBinding{contactChange: c, previous: previous})
		}
	}
	return kept, made, nil
}

// complete sets the binding's device and its deadline. others are the other bindings that there will be.
func (m *madeBinding) complete(uri ident.URI, before, others []binding) {
	b := &m.binding
	b.Expires = store.Now().Add(time.Duration(m.lifetime) * time.Second)
	if b.Contact == b.Path.Target {
		b.Contact = b.Path.Target // one string in memory
	}
	if old := m.previous; old != nil && !mayBeOneDevice(old, b) {
		m.previous = nil
	}
	if m.previous != nil {
		b.ID = m.previous.ID
	} else {
		b.ID = deviceOf(b, slices.Concat(before, others))
		m.previous = latestOf(before, b)
	}
	if b.thirdParty() {
		b.inherit(uri, m.previous)
	}
}

func mayBeOneDevice(a, b *binding) bool {
	return a.sameInstance(b) || a.Params.Instance() == "" || b.Params.Instance() == ""
}

// deviceOf identifies the device of a new binding: by its +sip.instance, or else by its URI and transport.
func deviceOf(b *binding, others []binding) BindingID {
	for i := range others {
		if old := &others[i]; old.Holder == b.Holder && old.sameInstance(b) {
			return old.ID
		}
	}
	switch instance := b.Params.Instance(); {
	case b.core().Token != "":
		return BindingID("token " + b.Core.Token)
	case instance != "":
		return BindingID("instance " + strings.ToLower(instance))
	case b.Contact == "":
		return unknownDevice
	}
	uri, _ := ident.ParseURI(b.Contact)
	target, _ := sipmsg.ParseTarget(b.Contact)
	if target.Transport == "udp" {
		target.Transport = ""
	}
	id := BindingID(strings.TrimSpace("contact " + string(uri) + " " + target.Transport))
	// Devices behind two NATs can have one private address, and differ only in a parameter such as alias.
	if slices.ContainsFunc(others, func(old binding) bool {
		elsewhere := old.Origin != b.Origin || b.thirdParty()
		return old.ID == id && old.Holder == b.Holder && old.userCallID() != b.userCallID() && elsewhere
	}) {
		return BindingID("contact " + b.Contact + " " + b.CallID)
	}
	return id
}

// predecessor finds the earlier binding of a device that registers a new Contact, when no instance ID
// links the two. That is a binding which the same request removes. A client keeps its Call-ID until it
// restarts (RFC 3261 10.2), so it is also the latest binding with this Call-ID, provided that the client
// has left that binding's flow.
func predecessor(b *binding, before, kept []binding, made []madeBinding) BindingID {
	if latestOf(before, b) != nil {
		return ""
	}
	for _, old := range slices.Backward(before) {
		refreshed := slices.ContainsFunc(made, func(m madeBinding) bool { return m.matches(&old) })
		if refreshed || old.Holder != b.Holder || old.thirdParty() != b.thirdParty() || !mayBeOneDevice(&old, b) {
			continue
		}
		if latestOf(kept, &old) == nil || old.Origin != b.Origin && old.CallID == b.CallID && old.CSeq < b.CSeq {
			return old.ID
		}
	}
	return ""
}
