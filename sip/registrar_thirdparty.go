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

// unknownDevice is the binding of a third-party REGISTER that does not say which device it is about.
const unknownDevice BindingID = "core"

// coreRegistration is what an IMS core has said about a binding.
type coreRegistration struct {
	// Associated is the implicit registration set, with the identity in To. It is empty if none was given.
	Associated []ident.URI `cbor:"1,keyasint,omitempty"`
	// Token is the S-CSCF's +g.3gpp.registration-token.
	Token string `cbor:"2,keyasint,omitempty"`
	// ServerName is our URI in the user's filter criteria.
	ServerName ident.URI `cbor:"3,keyasint,omitempty"`
	// Until is the end of the lifetime in the REGISTER. The reg event may give an earlier one.
	Until  store.Instant `cbor:"4,keyasint,omitempty"`
	Status regStatus     `cbor:"5,keyasint,omitempty"`
	// CallID is that of the user's REGISTER, if one has been enclosed.
	CallID string `cbor:"6,keyasint,omitempty"`
}

func (b *binding) core() coreRegistration {
	if b.Core == nil {
		return coreRegistration{}
	}
	return *b.Core
}

// isThirdParty reports whether a REGISTER has an Event header or a body that only a third-party REGISTER has.
func isThirdParty(r *Request) bool {
	return r.event() == "registration" || slices.ContainsFunc(r.parts, func(p Part) bool {
		return p.Type == "message/sip" || p.Type == "application/3gpp-ims+xml"
	})
}

// thirdPartyRegister is the content of the REGISTER by which an S-CSCF reports a user's registration
// (TS 24.229 5.4.1.7). Its Contact is the S-CSCF, through which the user is reached.
type thirdPartyRegister struct {
	// whole is what it says without the user's Contacts.
	whole contactChange
	// request and response are the user's REGISTER and its 200, or nil if they are not enclosed.
	request, response *sipmsg.Message
	contacts          []enclosedContact // of request
	// changes has one entry for each of contacts, or else whole. A query has none.
	changes []contactChange
}

type enclosedContact struct {
	sipmsg.Address
	removed bool
}

func (g *registrar) serveThirdParty(r *Request, user ident.URI) error {
	r.sender = Identity{URI: user}
	t, err := readThirdParty(r)
	if err != nil {
		return err
	}
	if !r.everyHopTrusted() { // a client whose own REGISTER a proxy relays could list anybody's identity
		t.whole.binding.Core.Associated = nil
	}
	g.server.store.View(func(st store.Reader) {
		g.completeSet(st, &t.whole.binding, user)
		r.sender = g.senderOf(st, &t.whole.binding, user)
	})
	t.whole.lifetime = g.capped(t.whole.lifetime)
	t.listChanges()
	registered, err := g.callRegistering(r, t.changes)
	if err != nil {
		return err
	}
	return r.Commit(func(tx *store.Tx) (Response, error) {
		lifetime := seconds(t.whole.lifetime)
		response := Response{Status: 200, Headers: []Header{{Name: "Expires", Value: lifetime}}}
		if core, ok, _ := r.contact(); ok && t.whole.binds() {
			contact := Header{Name: "Contact", Value: "<" + core.URI + ">;expires=" + lifetime}
			response.Headers = append(response.Headers, contact)
		}
		r.sender = g.senderOf(tx, &t.whole.binding, user) // a PUBLISH may have bound another identity meanwhile
		for _, uri := range g.affectedRecords(tx, user, t.changes) {
			if response.Parts, err = g.update(tx, uri, r.sender, g.changesTo(tx, uri, t), registered); err != nil {
				return response, err
			}
		}
		return response, nil
	})
}

// senderOf picks the identity under which a third-party REGISTER authorises its user. The one that the
// binding addresses goes first, since another of the set may turn out to be shared.
func (g *registrar) senderOf(r store.Reader, b *binding, user ident.URI) Identity {
	target := ident.URI(b.Path.Target)
	return g.preferred(r, appendMissing([]ident.URI{target}, g.unshared(r, b.Core.Associated, target, user)...))
}

// affectedRecords returns the addresses of record that have the bindings that a REGISTER is about, or else
// the user's own. A device can refresh or end its registration under any identity of its set.
func (g *registrar) affectedRecords(r store.Reader, user ident.URI, changes []contactChange) []ident.URI {
	unaffected := func(uri ident.URI) bool {
		return !slices.ContainsFunc(g.all(r, uri), func(old binding) bool {
			return slices.ContainsFunc(changes, func(c contactChange) bool {
				return c.matches(&old) || c.namesNoDevice() && old.thirdParty()
			})
		})
	}
	if others := slices.DeleteFunc(g.byAssociated.Keys(r, user), unaffected); len(others) > 0 && unaffected(user) {
		return others
	}
	return []ident.URI{user}
}

func (c *contactChange) namesNoDevice() bool {
	return c.binding.Contact == "" && c.binding.core().Token == ""
}

// changesTo returns the changes for one address of record. A REGISTER that names no device applies to
// all of them.
func (g *registrar) changesTo(tx *store.Tx, uri ident.URI, t *thirdPartyRegister) []contactChange {
	bindings := g.all(tx, uri)
	switch {
	case len(t.changes) == 0:
		return nil
	case !t.changes[0].namesNoDevice():
		changes := g.withLeftovers(bindings, t.changes)
		if slices.ContainsFunc(changes, func(c contactChange) bool {
			return c.binds() || slices.ContainsFunc(bindings, func(old binding) bool { return c.matches(&old) })
		}) {
			return changes
		}
		// The device that has left may have been registered without an identifier.
		unnamed := t.whole
		unnamed.binding.Core, unnamed.lifetime = nil, 0
		return []contactChange{unnamed}
	case !t.whole.binds() && t.response == nil && g.server.regEvents.markUnconfirmed(tx, uri):
		return nil
	}
	var changes []contactChange
	for _, old := range slices.Backward(bindings) {
		if old.thirdParty() && (t.whole.binds() || !t.leaves(&old)) {
			c, core := t.whole, *t.whole.binding.Core
			if t.request != nil { // a query shortens nothing
				c.lifetime = max(c.lifetime, secondsUntil(old.Expires, store.Now()))
			}
			core.Token = old.token()
			c.binding.Contact, c.binding.Params, c.binding.Core = old.Contact, old.Params, &core
			changes = append(changes, c)
		}
	}
	if len(changes) == 0 && t.whole.binds() {
		return t.changes
	}
	return changes
}

// leaves reports whether the enclosed 200 lists the binding as still registered. Kamailio reports a
// REGISTER that only queries, or that ends one of several devices, with a lifetime of 0.
func (t *thirdPartyRegister) leaves(b *binding) bool {
	return t.response != nil && slices.ContainsFunc(t.response.List("Contact"), func(value string) bool {
		contact, _ := sipmsg.ParseAddress(value)
		lifetime, _ := lifetimeOf(contact, 0)
		return lifetime > 0 && (b.Contact == "" || sipmsg.EqualURIs(b.Contact, contact.URI))
	})
}

func (b *binding) token() string {
	if b.Core != nil {
		return b.Core.Token
	}
	if token, ok := strings.CutPrefix(string(b.ID), "token "); ok {
		return token
	}
	return ""
}

// matchesThirdParty is matches for two third-party bindings that are not both flows. A device's new
// Contact replaces its old one, since the S-CSCF does not report the end of that.
func (c *contactChange) matchesThirdParty(old *binding) bool {
	b := &c.binding
	switch {
	case b.Contact == "" || old.Contact == "":
		return b.token() == old.token() && (b.token() != "" || b.Contact == old.Contact)
	case !mayBeOneDevice(b, old):
		return false
	case c.binds() && (b.sameInstance(old) || b.token() != "" && b.token() == old.token()):
		return true
	}
	return sipmsg.EqualURIs(b.Contact, old.Contact)
}

// inherit keeps what an earlier third-party REGISTER said and this one leaves out. old may be nil.
func (b *binding) inherit(uri ident.URI, old *binding) {
	core := b.core()
	if old != nil {
		if b.Contact == "" {
			b.Contact, b.Params = old.Contact, old.Params
		}
		if core.Token == "" {
			core.Token = old.token()
		}
		core.CallID = cmp.Or(core.CallID, old.core().CallID)
		core.Status = min(old.core().Status, regConfirmed)
	}
	if len(core.Associated) > 0 {
		core.Associated = appendMissing(slices.Clip(core.Associated), uri)
	}
	core.Until, b.Core = b.Expires, &core
}

func readThirdParty(r *Request) (t *thirdPartyRegister, err error) {
	t = &thirdPartyRegister{}
	if err := t.unwrap(r); err != nil {
		return nil, err
	}
	if t.whole, err = readCore(r); err != nil {
		return nil, err
	}
	if t.request != nil {
		callID := t.request.Get("Call-ID")
		t.whole.binding.Core.CallID = strings.Clone(callID[:min(len(callID), maxIdentifier)])
	}
	// With a lifetime of 0, Kamailio may send the set of whoever registered last.
	if core := t.whole.binding.Core; t.whole.binds() {
		if core.Associated = readAssociated(r.msg); len(core.Associated) == 0 && t.response != nil {
			core.Associated = readAssociated(t.response)
		}
	}
	return t, nil
}

// completeSet adds the user to the implicit registration set, or takes the set that is known if the
// REGISTER has none. An identity that its set leaves out is barred, as the one that is derived from an
// IMSI usually is, so requests go to the set's default identity instead.
func (g *registrar) completeSet(r store.Reader, b *binding, user ident.URI) {
	if set := b.Core.Associated; len(set) > 0 {
		if !slices.Contains(set, user) {
			b.Path.Target = string(set[max(0, slices.IndexFunc(set, isSIP))])
		}
		b.Core.Associated = appendMissing(set, user)
		return
	}
	for _, old := range g.of(r, Identity{URI: user}) {
		if len(old.core().Associated) > 0 {
			b.Core.Associated, b.Path.Target = g.commonSet(r, user), old.Path.Target
			return
		}
	}
}

// listChanges fills in changes. The S-CSCF says how long each Contact lasts, unless the user removes it.
// A REGISTER without a Contact only queries, so it ends nothing.
func (t *thirdPartyRegister) listChanges() {
	if len(t.contacts) == 0 && (t.request == nil || t.whole.binds()) {
		t.changes = []contactChange{t.whole}
	}
	for _, contact := range t.contacts {
		c := t.whole
		if c.binding.setContact(contact.Address); contact.removed {
			c.lifetime = 0
		}
		t.changes = append(t.changes, c)
	}
}

// readCore reads the headers of a third-party REGISTER.
func readCore(r *Request) (contactChange, error) {
	change := contactChange{binding: bindingFor(r, sipmsg.Address{}), lifetime: defaultRegistration}
	b := &change.binding
	if lifetime, stated := r.Expires(); stated {
		change.lifetime = lifetime
	}
	b.Path, b.Core = transport.Path{Flow: r.flow, Target: string(r.sender.URI), Pinned: true}, &coreRegistration{}
	b.Core.ServerName, _ = ident.ParseURI(r.msg.URI) // without one, the reg event uses Config.Self
	if r.Header("Contact") == "*" {
		return change, nil
	}
	core, ok, err := r.contact()
	if !ok || err != nil {
		return change, err
	}
	b.Core.Token = strings.Clone(core.Params.Get("+g.3gpp.registration-token"))
	if _, err := r.pathTo(core, "Path"); err != nil {
		return change, err
	}
	// The Path header leads from the S-CSCF to the user, so we route only as far as the S-CSCF.
	route := core.URI
	if target, _ := sipmsg.ParseTarget(route); !target.Loose {
		route, _, _ = strings.Cut(route, "?")
		route += ";lr"
	}
	b.Path.Routes, b.Path.Pinned = []string{"<" + route + ">"}, false
	change.lifetime, err = lifetimeOf(core, change.lifetime)
	return change, err
}

// unwrap finds the enclosed messages, and adds the bodies of the user's REGISTER to the request's own.
func (t *thirdPartyRegister) unwrap(r *Request) error {
	for _, part := range r.parts {
		if part.Type != "message/sip" {
			continue
		}
		switch inner := sipmsg.ParseEnclosed(part.Body); {
		case inner == nil:
			return Refuse(400, "the message/sip body is not a SIP message")
		case inner.Status == 200 && t.response == nil:
			t.response = inner
		case inner.Method == "REGISTER" && t.request == nil:
			t.request = inner
		}
	}
	if t.request == nil {
		return nil
	}
	parts, err := t.request.Parts()
	if t.request.Defect != nil {
		err = t.request.Defect
	}
	if err != nil {
		return Refuse(400, "the REGISTER in the body: %v", err)
	}
	r.parts = append(r.parts, parts...)
	return t.readContacts()
}

func (t *thirdPartyRegister) readContacts() error {
	values := t.request.List("Contact")
	if len(values) > maxBindings || slices.ContainsFunc(values, func(v string) bool { return len(v) > maxIdentifier }) {
		return Refuse(403, "the REGISTER in the body has more than %d Contacts, or one of more than %d bytes",
			maxBindings, maxIdentifier)
	}
	fallback, err := sipmsg.ParseSeconds(t.request.Get("Expires"))
	if err != nil {
		fallback = defaultRegistration
	}
	for _, value := range values {
		if value == "*" {
			t.contacts = append(t.contacts, enclosedContact{sipmsg.Address{URI: value}, true})
			continue
		}
		contact, err := sipmsg.ParseAddress(value)
		if err != nil {
			return Refuse(400, "the Contact of the REGISTER in the body: %v", err)
		}
		asked, err := lifetimeOf(contact, fallback)
		t.contacts = append(t.contacts, enclosedContact{contact, err == nil && asked == 0})
	}
	return nil
}

// capStored applies Config.MaxRegistration to the third-party bindings from before it was set. A client
// of our own registrar keeps what it was granted, since it will not refresh any sooner.
func (g *registrar) capStored() {
	limit := g.server.config.MaxRegistration
	if limit == 0 {
		return
	}
	deadline := store.Now().Add(max(limit, time.Second))
	exceeds := func(b binding) bool { return b.thirdParty() && max(b.Expires, b.core().Until) > deadline }
	var uris []ident.URI
	g.server.store.View(func(r store.Reader) {
		for uri, record := range g.table.All(r) {
			if slices.ContainsFunc(record.Bindings, exceeds) {
				uris = append(uris, uri)
			}
		}
	})
	for batch := range slices.Chunk(uris, 256) {
		err := g.server.store.Update(func(tx *store.Tx) error {
			for _, uri := range batch {
				bindings := slices.Clone(g.all(tx, uri))
				for i := range bindings {
					if b := &bindings[i]; exceeds(*b) {
						core := b.core()
						core.Token, core.Until = b.token(), deadline
						b.Expires, b.Core = min(b.Expires, deadline), &core
					}
				}
				g.put(tx, uri, bindings)
			}
			return nil
		})
		if err != nil {
			g.server.storeFaults.Error().Err(err).Msg("stored registrations could not be shortened")
			return
		}
	}
}
