package sip

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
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
	}
	g.server.store.View(func(st store.Reader) { asserted = g.server.Associated(st, asserted...) })
	if !slices.Contains(asserted, uri) {
		return &Refusal{Status: 403, Rule: "identity", Cause: string(asserted[0]) + " cannot register " + string(uri)}
	}
	r.sender = Identity{URI: uri}
	return nil
}

func (g *registrar) serveFirstParty(r *Request) error {
	changes, err := readContacts(r)
	if err != nil {
		return err
	}
	for i := range changes {
		changes[i].lifetime = g.capped(changes[i].lifetime)
	}
	registered, err := g.callRegistering(r, changes)
	if err != nil {
		return err
	}
	return r.Commit(func(tx *store.Tx) (Response, error) {
		holder := r.sender.Holder
		if holder != "" && len(g.of(tx, r.sender)) == 0 && len(g.byHolder.Keys(tx, holder)) >= maxTokenIdentities {
			cause := fmt.Sprintf("%s has registered %d SIP identities, which is the limit", holder, maxTokenIdentities)
			return Response{}, &Refusal{Status: 403, Rule: "identity", Cause: cause}
		}
		uri := r.sender.URI
		parts, err := g.update(tx, uri, r.sender, g.withLeftovers(g.all(tx, uri), changes), registered)
		return Response{Status: 200, Headers: g.bindingHeaders(tx, r, changes), Parts: parts}, err
	})
}

type registeredFunc = func(*store.Tx, Registration) ([]Part, error)

// callRegistering calls Application.Registering only for a request that adds or refreshes a binding. A
// removal must not fail because its token has expired meanwhile.
func (g *registrar) callRegistering(r *Request, changes []contactChange) (registeredFunc, error) {
	if !slices.ContainsFunc(changes, contactChange.binds) {
		return nil, nil
	}
	return g.server.app.Registering(r)
}

// readContacts returns the change that each Contact asks for. A REGISTER that only queries has none.
func readContacts(r *Request) (changes []contactChange, err error) {
	fallback, stated := r.Expires()
	if !stated {
		fallback = defaultRegistration
	}
	values := r.List("Contact")
	if len(values) > maxBindings {
		return nil, Refuse(403, "there are more than %d Contacts", maxBindings)
	}
	if slices.Contains(values, "*") {
		if len(values) > 1 || fallback != 0 {
			return nil, Refuse(400, "Contact: * must stand alone, with Expires: 0")
		}
		all := bindingFor(r, sipmsg.Address{URI: "*"})
		all.Origin = r.origin()
		return []contactChange{{binding: all}}, nil
	}
	added, flows := 0, 0
	for _, value := range values {
		change, err := readContact(r, value, fallback)
		if err != nil {
			return nil, err
		}
		if changes = append(changes, change); change.binds() {
			added++
		}
		if change.binds() && change.binding.regID() != 0 {
			flows++
		}
	}
	if flows > 0 && added > 1 { // RFC 5626 6
		return nil, Refuse(400, "a REGISTER with reg-id registers one flow, so it can add only one Contact")
	}
	return changes, nil
}

func readContact(r *Request, value string, fallback uint32) (change contactChange, err error) {
	contact, err := sipmsg.ParseAddress(value)
	if err != nil {
		return change, Refuse(400, "the Contact header: %v", err)
	}
	lifetime, err := lifetimeOf(contact, fallback)
	if err != nil {
		return change, err
	}
	b := bindingFor(r, contact)
	if b.Path, err = r.pathTo(contact, "Path"); err != nil {
		return change, err
	}
	b.Origin, b.IgnoresRegID = r.origin(), b.regID() != 0 && !firstHopKeepsFlows(&b.Path)
	return contactChange{binding: b, lifetime: lifetime}, nil
}

// firstHopKeepsFlows reports whether the client reached us directly, or through an edge proxy that has
// marked its Path entry with "ob" (RFC 5626 6). Otherwise reg-id is ignored. The RFC would have us answer
// 439 instead to a client that supports outbound, but pjsua then never registers.
func firstHopKeepsFlows(path *transport.Path) bool {
	if !path.Relayed {
		return true
	}
	if len(path.Routes) == 0 {
		return false
	}
	edge, _ := sipmsg.ParseAddress(path.Routes[len(path.Routes)-1])
	_, params := sipmsg.CutParams(edge.URI)
	return params.Has("ob")
}

// capped applies Config.MaxRegistration to a lifetime in seconds.
func (g *registrar) capped(lifetime uint32) uint32 {
	if limit := g.server.config.MaxRegistration; limit > 0 {
		return uint32(min(time.Duration(lifetime), max(limit/time.Second, 1)))
	}
	return lifetime
}

// bindingFor clones its substrings, so that the binding does not retain the request's headers.
func bindingFor(r *Request, contact sipmsg.Address) binding {
	b := binding{Holder: r.sender.Holder, CallID: strings.Clone(r.callID), CSeq: r.cseq}
	b.setContact(contact)
	return b
}

func (b *binding) setContact(contact sipmsg.Address) {
	b.Contact, b.Params = strings.Clone(contact.URI), contact.Params.Without("expires")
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
	first := changes[max(0, slices.IndexFunc(changes, contactChange.binds))]
	headers = append(headers, Header{Name: "Expires", Value: seconds(first.lifetime)})
	for _, route := range first.binding.Path.Routes {
		headers = append(headers, Header{Name: "Path", Value: route})
	}
	if first.binding.regID() != 0 && slices.Contains(r.List("Supported"), "outbound") {
		headers = append(headers, Header{Name: "Require", Value: "outbound"}) // RFC 5626 6
	}
	return headers
}

// secondsUntil rounds up, so that what has not expired never shows 0.
func secondsUntil(deadline, now store.Instant) uint32 {
	return uint32(max(deadline-now+999, 0) / 1000)
}
