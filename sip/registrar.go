package sip

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/store"
)

const defaultRegistration = 3600 // seconds

// Registration is a binding that a REGISTER has made or refreshed.
type Registration struct {
	Endpoint Endpoint
	// Before and After are the parameters of the user's Contact, with its
	// feature tags. They are equal when the request does not show that Contact.
	Before, After sipmsg.Params
	// Moved says that a known device has a new Contact URI.
	Moved bool
	// Succeeds is the binding that the same device had under its previous Contact, if any.
	Succeeds BindingID
}

// contactChange is what a REGISTER asks for one Contact.
type contactChange struct {
	binding  binding
	lifetime uint32
	succeeds BindingID
}

// serve is the registrar of RFC 3261 10.3.
func (g *registrar) serve(r *Request) error {
	to, err := identityIn("To", r.to)
	if err != nil {
		return err
	}
	from, err := identityIn("From", r.from)
	if err != nil {
		return err
	}
	// Some test suites put the server in To and the user in From.
	target, _ := ident.ParseURI(r.msg.URI)
	namesServer := to == target || to.Name() == "" || slices.Contains(g.server.config.Own, to)
	if g.server.transport.Trusts(r.flow) && (isThirdParty(r) || from != to && !namesServer) {
		return g.serveThirdParty(r, to)
	}
	if namesServer {
		to = from
	}
	if err := g.authenticate(r, to); err != nil {
		return err
	}
	return g.serveFirstParty(r)
}

func (g *registrar) authenticate(r *Request, uri ident.URI) error {
	asserted, err := g.server.asserted(r)
	switch {
	case err != nil:
		return err
	case len(asserted) == 0:
		return g.server.verifyIdentity(r, []ident.URI{uri})
	case !slices.Contains(asserted, uri):
		return &Refusal{Status: 403, Rule: "identity", Cause: string(asserted[0]) + " cannot register " + string(uri)}
	}
	r.sender = Identity{URI: uri}
	return nil
}

func (g *registrar) serveFirstParty(r *Request) error {
	changes, all, err := readContacts(r)
	if err != nil {
		return err
	}
	binds := slices.ContainsFunc(changes, func(c contactChange) bool { return c.lifetime > 0 })
	registered, err := g.callRegistering(r, binds)
	if err != nil {
		return err
	}
	return r.Commit(func(tx *store.Tx) (Response, error) {
		response := Response{Status: 200}
		if all {
			g.remove(tx, r.sender.URI, func(b *binding) bool { return b.Holder == r.sender.Holder })
		}
		holder := r.sender.Holder
		if holder != "" && len(g.of(tx, r.sender)) == 0 && len(g.byHolder.Keys(tx, holder)) >= maxTokenIdentities {
			cause := fmt.Sprintf("%s has registered %d SIP identities, which is the limit", holder, maxTokenIdentities)
			return response, &Refusal{Status: 403, Rule: "identity", Cause: cause}
		}
		for _, change := range changes {
			change.succeeds = g.predecessor(tx, r, change.binding, changes)
			parts, err := g.apply(tx, r, change, registered)
			if err != nil {
				return response, err
			}
			response.Parts = append(response.Parts, parts...)
		}
		response.Headers = g.bindingHeaders(tx, r, changes)
		return response, nil
	})
}

type registeredFunc = func(*store.Tx, Registration) ([]Part, error)

// callRegistering calls Application.Registering only for a request that adds or refreshes a binding. A
// removal must not fail because its token has expired meanwhile.
func (g *registrar) callRegistering(r *Request, binds bool) (registeredFunc, error) {
	if !binds {
		return nil, nil
	}
	return g.server.app.Registering(r)
}

// readContacts returns the change that each Contact asks for. all is true for "Contact: *".
func readContacts(r *Request) (changes []contactChange, all bool, err error) {
	fallback, stated := r.Expires()
	if !stated {
		fallback = defaultRegistration
	}
	values := r.List("Contact")
	if len(values) > maxBindings {
		return nil, false, Refuse(400, "there are more than %d Contacts", maxBindings)
	}
	if slices.Contains(values, "*") {
		if len(values) > 1 || fallback != 0 {
			return nil, false, Refuse(400, "Contact: * must stand alone, with Expires: 0")
		}
		return nil, true, nil
	}
	for _, value := range values {
		contact, err := sipmsg.ParseAddress(value)
		if err != nil {
			return nil, false, Refuse(400, "the Contact header: %v", err)
		}
		change := contactChange{binding: bindingFor(r, contact)}
		if change.lifetime, err = lifetimeOf(contact, fallback); err != nil {
			return nil, false, err
		}
		if change.binding.Path, err = r.pathTo(contact, "Path"); err != nil {
			return nil, false, err
		}
		change.binding.Origin = r.origin()
		changes = append(changes, change)
	}
	// Removals go last, so that a device can move from one Contact to another.
	slices.SortStableFunc(changes, func(a, b contactChange) int {
		return cmp.Compare(min(b.lifetime, 1), min(a.lifetime, 1))
	})
	return changes, false, nil
}

// predecessor finds the earlier binding of a device that has no instance ID and registers with a new
// Contact. A client keeps its Call-ID until it restarts (RFC 3261 10.2), so that is the latest binding
// with this Call-ID, provided that the client has left that binding's flow. A binding that this request
// removes counts too.
func (g *registrar) predecessor(st store.Reader, r *Request, b binding, changes []contactChange) BindingID {
	if b.Params.Instance() != "" || g.find(st, r.sender, b.ID) != nil {
		return ""
	}
	for _, old := range g.of(st, r.sender) {
		at := slices.IndexFunc(changes, func(c contactChange) bool { return c.binding.ID == old.ID })
		left := at < 0 && old.Origin != b.Origin && old.CallID == b.CallID && old.CSeq < b.CSeq
		if !old.thirdParty() && old.Params.Instance() == "" && (left || at >= 0 && changes[at].lifetime == 0) {
			return old.ID
		}
	}
	return ""
}

func bindingFor(r *Request, contact sipmsg.Address) binding {
	return binding{
		ID: bindingIDOf(contact), Holder: r.sender.Holder, Contact: strings.Clone(contact.URI),
		Params: contact.Params.Without("expires"), CallID: r.callID, CSeq: r.cseq,
	}
}

func lifetimeOf(contact sipmsg.Address, fallback uint32) (uint32, error) {
	value, ok := contact.Params.Lookup("expires")
	if !ok {
		return fallback, nil
	}
	lifetime, err := sipmsg.ParseSeconds(value)
	if err != nil {
		return 0, Refuse(400, "the expires parameter of Contact: %v", err)
	}
	return lifetime, nil
}

func (g *registrar) apply(tx *store.Tx, r *Request, change contactChange, registered registeredFunc) ([]Part, error) {
	b, id := change.binding, r.sender
	registration := Registration{
		Endpoint: Endpoint{Identity: id, Binding: b.ID}, After: b.Params, Succeeds: change.succeeds,
	}
	if old := g.find(tx, id, b.ID); old != nil {
		// An equal CSeq is accepted: it is a retransmission whose transaction was lost in a restart.
		if old.CallID == b.CallID && old.CSeq > b.CSeq {
			return nil, Refuse(400, "CSeq %d is older than the %d of this registration", b.CSeq, old.CSeq)
		}
		registration.Before, registration.Moved = old.Params, old.Contact != b.Contact
	}
	if change.lifetime == 0 {
		g.remove(tx, id.URI, func(old *binding) bool { return old.Holder == id.Holder && old.ID == b.ID })
		return nil, nil
	}
	b.Expires = store.Now().Add(time.Duration(change.lifetime) * time.Second)
	g.put(tx, id.URI, b)
	return registered(tx, registration)
}

// bindingHeaders returns the headers of a 200: every binding, this request's first.
func (g *registrar) bindingHeaders(tx *store.Tx, r *Request, changes []contactChange) []Header {
	var headers []Header
	now := store.Now()
	for _, b := range g.of(tx, r.sender) {
		if !b.thirdParty() {
			value := "<" + b.Contact + ">" + string(b.Params) + ";expires=" + seconds(secondsUntil(b.Expires, now))
			headers = append(headers, Header{Name: "Contact", Value: value})
		}
	}
	if len(changes) == 0 {
		return headers
	}
	first := changes[0]
	headers = append(headers, Header{Name: "Expires", Value: seconds(first.lifetime)})
	for _, route := range first.binding.Path.Routes {
		headers = append(headers, Header{Name: "Path", Value: route})
	}
	if first.binding.Params.Has("reg-id") && slices.Contains(r.List("Supported"), "outbound") {
		headers = append(headers, Header{Name: "Require", Value: "outbound"}) // RFC 5626 6
	}
	return headers
}

// secondsUntil rounds up, so that what has not expired never shows 0.
func secondsUntil(deadline, now store.Instant) uint32 {
	return uint32(max(deadline-now+999, 0) / 1000)
}
