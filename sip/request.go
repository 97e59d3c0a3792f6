package sip

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

type (
	// Header is one header line.
	Header = sipmsg.Header
	// Part is a body, or one part of a multipart body.
	Part = sipmsg.Part
)

// Request is a request that is being served.
type Request struct {
	server    *Server
	msg       *sipmsg.Message
	flow      transport.Flow
	vias      []string
	via       sipmsg.Via           // the topmost Via
	key       serverTransactionKey // set on UDP only
	priority  priority
	received  time.Time
	forwarded *forwardedMessage // nil unless another node received it

	// These are set by check and readBody.
	from, to sipmsg.Address
	callID   string
	cseq     uint32
	parts    []Part

	sender            Identity
	senderUnconfirmed bool   // sender comes from a binding that Commit must check again
	localTag          string // for the To header of the response, if that has none
	answered          atomic.Bool
	provisional       sync.Mutex // keeps a 100 from following the final response

	// These are for the requests of a Session.
	invite         *serverInvite // the transaction, if it is an INVITE
	successHeaders []Header      // added to a 2xx
	status         atomic.Int32  // of its final response
}

// Sender is the authenticated SIP identity that sent the request.
func (r *Request) Sender() Identity { return r.sender }

// Method is the request's method, in upper case.
func (r *Request) Method() string { return r.msg.Method }

// URI is the Request-URI, as it was written.
func (r *Request) URI() string { return r.msg.URI }

// Header returns the value of the first header of that name, or "".
func (r *Request) Header(name string) string { return r.msg.Get(name) }

// List returns the comma-separated items of all headers of that name.
func (r *Request) List(name string) []string { return r.msg.List(name) }

// Parts lists the bodies. For a third-party REGISTER these include the bodies
// of the user's own REGISTER.
func (r *Request) Parts() []Part { return r.parts }

// Part returns the first body of a media type, which is in lower case.
func (r *Request) Part(mediaType string) (string, bool) {
	for _, part := range r.parts {
		if part.Type == mediaType {
			return part.Body, true
		}
	}
	return "", false
}

// Expires returns that header's value, and reports whether there is one.
func (r *Request) Expires() (uint32, bool) {
	if r.msg.Count("Expires") == 0 {
		return 0, false
	}
	seconds, _ := sipmsg.ParseSeconds(r.Header("Expires")) // check has validated it
	return seconds, true
}

// EventParam returns a parameter of the Event header, or "".
func (r *Request) EventParam(name string) string {
	_, params := sipmsg.CutParams(r.Header("Event"))
	return params.Get(name)
}

func (r *Request) event() string {
	name, _ := sipmsg.CutParams(r.Header("Event"))
	return strings.ToLower(name)
}

// Commit runs change as one transaction, and sends its response once that is
// durable and before any NOTIFY that it causes. If change fails, nothing is
// stored or sent, and Commit returns the error for the handler to return.
func (r *Request) Commit(change func(*store.Tx) (Response, error)) error {
	return r.server.store.Update(func(tx *store.Tx) error {
		if err := r.recheck(tx); err != nil {
			return err
		}
		response, err := change(tx)
		if err == nil {
			tx.OnCommit(func() { r.Respond(response) })
		}
		return err
	})
}

// readVia parses the topmost Via. If that fails, check reports the error later.
func (r *Request) readVia() {
	if len(r.vias) > 0 {
		if via, err := sipmsg.ParseVia(r.vias[0]); err == nil {
			r.via = via
		}
	}
}

// check parses and validates what every request must have (RFC 3261 8.1.1).
func (r *Request) check() error {
	m := r.msg
	switch {
	case errors.Is(m.Defect, transport.ErrTooLarge):
		return Refuse(513, "%v", m.Defect)
	case m.Defect != nil:
		return Refuse(400, "%v", m.Defect)
	case !strings.EqualFold(m.Version, "SIP/2.0"):
		return Refuse(505, "the version is %.20q, not SIP/2.0", m.Version)
	}
	if err := r.readHeaders(); err != nil {
		return Refuse(400, "%v", err)
	}
	for _, name := range dialogHeaders {
		if len(m.Get(name)) > maxIdentifier {
			return Refuse(403, "the %s header is longer than %d bytes", name, maxIdentifier)
		}
	}
	return nil
}

// readBody decodes the body into its parts (RFC 3261 8.2.3).
func (r *Request) readBody() (err error) {
	for _, encoding := range r.List("Content-Encoding") {
		if !strings.EqualFold(encoding, "identity") && r.msg.Body != "" {
			return Refuse(415, "the body has the Content-Encoding %.40q", encoding).With("Accept-Encoding", "identity")
		}
	}
	switch r.parts, err = r.msg.Parts(); {
	case errors.Is(err, sipmsg.ErrTooManyParts):
		return Refuse(403, "%v", err)
	case err != nil:
		return Refuse(400, "%v", err)
	}
	return nil
}

// dialogHeaders are the headers that every request has exactly once.
var dialogHeaders = [...]string{"From", "To", "Call-ID", "CSeq"}

// maxIdentifier bounds the headers that are stored with a dialog or a binding.
const maxIdentifier = 2048

func (r *Request) readHeaders() (err error) {
	m := r.msg
	if len(r.vias) == 0 {
		return errors.New("there is no Via header")
	}
	if r.via.SentBy.Host == "" { // receive could not read it
		_, err := sipmsg.ParseVia(r.vias[0])
		return fmt.Errorf("the Via header: %w", err)
	}
	for _, name := range dialogHeaders {
		switch {
		case m.Get(name) == "":
			return fmt.Errorf("there is no %s header", name)
		case m.Count(name) > 1:
			return fmt.Errorf("there is more than one %s header", name)
		}
	}
	if r.from, err = sipmsg.ParseAddress(m.Get("From")); err != nil {
		return fmt.Errorf("the From header: %w", err)
	}
	if r.to, err = sipmsg.ParseAddress(m.Get("To")); err != nil {
		return fmt.Errorf("the To header: %w", err)
	}
	var method string
	if r.cseq, method, err = sipmsg.ParseCSeq(m.Get("CSeq")); err != nil {
		return fmt.Errorf("the CSeq header: %w", err)
	}
	if !strings.EqualFold(method, m.Method) {
		return fmt.Errorf("the CSeq header says %.20s, but the method is %.20s", method, m.Method)
	}
	r.callID = m.Get("Call-ID")
	if m.Count("Expires") > 0 {
		if _, err := sipmsg.ParseSeconds(m.Get("Expires")); err != nil {
			return fmt.Errorf("the Expires header: %w", err)
		}
	}
	return nil
}

// identityIn returns the identity that a header's address names.
func identityIn(header string, a sipmsg.Address) (ident.URI, error) {
	uri, err := ident.ParseURI(strings.Clone(a.URI)) // a stored substring would retain all the headers
	status := 400
	switch {
	case err == nil:
		return uri, nil
	case errors.Is(err, errors.ErrUnsupported) && header == "To":
		status = 404 // RFC 3261 10.3 step 5
	case errors.Is(err, errors.ErrUnsupported):
		status = 403
	}
	return "", Refuse(status, "the %s header: %v", header, err)
}

const maxRoutes = 16

// pathTo returns the path back to a Contact of this request, through the proxies that a header
// (Record-Route or Path) lists.
func (r *Request) pathTo(contact sipmsg.Address, routeHeader string) (transport.Path, error) {
	path := transport.Path{
		Flow: r.flow, Target: strings.Clone(contact.URI), Routes: r.List(routeHeader), Relayed: len(r.vias) > 1,
	}
	if !sipmsg.IsSIP(contact.URI) {
		return path, Refuse(403, "the Contact header: the server sends requests only to a sip: or sips: URI")
	}
	target, err := sipmsg.ParseTarget(contact.URI)
	if err != nil {
		return path, Refuse(400, "the Contact header: %v", err)
	}
	if err := checkRoute(contact, routeHeader, path.Routes); err != nil {
		return path, err
	}
	// A client that asks for rport does not know its public address. If its Contact repeats the Via's
	// sent-by and that differs from the source address, it is behind a NAT, so only its flow reaches it.
	source := r.flow.Remote
	path.Pinned = !path.Relayed && len(path.Routes) == 0 && r.via.Params.Has("rport") &&
		target.HostPort == r.via.SentBy && (target.Addr() != source.Addr() || portOf(target.HostPort) != source.Port())
	return path, nil
}

// checkRoute bounds the size of a Contact and a route set that we will keep. It also clones the routes,
// so that they do not retain their message.
func checkRoute(contact sipmsg.Address, routeHeader string, routes []string) error {
	if len(routes) > maxRoutes || len(contact.URI)+len(contact.Params) > maxIdentifier {
		return Refuse(403, "there are more than %d %s entries, or the Contact is longer than %d bytes",
			maxRoutes, routeHeader, maxIdentifier)
	}
	for i, route := range routes {
		routes[i] = strings.Clone(route)
		if _, err := sipmsg.ParseAddress(route); err != nil {
			return Refuse(400, "the %s header: %v", routeHeader, err)
		}
		if len(route) > maxIdentifier {
			return Refuse(403, "a %s entry is longer than %d bytes", routeHeader, maxIdentifier)
		}
	}
	return nil
}

func portOf(h sipmsg.HostPort) uint16 {
	if h.Port == 0 {
		return 5060
	}
	return h.Port
}

// contact returns the request's only Contact, and reports whether it has one.
func (r *Request) contact() (sipmsg.Address, bool, error) {
	contacts := r.List("Contact")
	if len(contacts) == 0 {
		return sipmsg.Address{}, false, nil
	}
	contact, err := sipmsg.ParseAddress(contacts[0])
	switch {
	case err != nil:
		return contact, true, Refuse(400, "the Contact header: %v", err)
	case len(contacts) > 1:
		return contact, true, Refuse(400, "a %s has one Contact, not %d", r.msg.Method, len(contacts))
	}
	return contact, true, nil
}
