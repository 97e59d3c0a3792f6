package sip

import (
	"cmp"
	"errors"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/observe/refusallog"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// receive handles a message from this node's transport.
func (s *Server) receive(m *sipmsg.Message, flow transport.Flow) { s.receiveMessage(m, flow, nil) }

// receiveMessage passes a response to its client transaction, and queues a request for its handler.
// forwarded is nil unless another node received the message.
func (s *Server) receiveMessage(m *sipmsg.Message, flow transport.Flow, forwarded *forwardedMessage) {
	clustered := s.cluster.bus != nil
	if m.Status != 0 {
		if !clustered || forwarded != nil ||
			!s.cluster.forward(nodeIn(clientKeyOf(m).branch), &forwardedMessage{Message: *m}) {
			s.receiveResponse(m)
		}
		return
	}
	r := &Request{server: s, msg: m, flow: flow, vias: m.List("Via"), received: time.Now(), forwarded: forwarded}
	if len(m.Headers) == 0 {
		return
	}
	if r.readVia(); clustered && r.forwardToOwner() {
		return
	}
	if m.Method == "ACK" { // an ACK has no response, so it is not queued
		_ = r.readBody() // an unreadable body counts as none
		s.sessions.acknowledge(r)
		return
	}
	if flow.Protocol == transport.UDP && !s.serverTransactions.begin(r) {
		return
	}
	r.priority = s.priorityOf(m)
	if err := s.scheduler.add(r); err != nil {
		if !errors.Is(err, errShuttingDown) {
			s.shedder.refused.Add(1)
		}
		r.Respond(overloadResponse(err, s.config.Domain))
	}
}

// serve runs a request's handler. The scheduler calls it for one request of each sender at a time.
func (s *Server) serve(r *Request) {
	defer func() {
		if fault := recover(); fault != nil {
			s.config.Log.Error().Interface("panic", fault).Bytes("stack", debug.Stack()).Msg("a SIP handler failed")
			r.Fail(errors.New("a handler failed"))
		}
	}()
	err := s.dispatch(r)
	if errors.Is(err, errRegistrationEnded) { // its transaction has updated this node's copy of the store
		r.sender, r.senderUnconfirmed = Identity{}, false
		err = s.dispatch(r)
	}
	if err != nil && !errors.Is(err, errForwarded) {
		r.Fail(err)
	}
	if err == nil && !r.answered.Load() && s.owesTrying(r) { // its handler will respond later
		time.AfterFunc(tryingAfter*s.config.t1-time.Since(r.received), r.trying)
	}
}

// tryingAfter is the time, in T1, that a client's timer E takes to reach T2. An earlier 100 Trying would
// slow the client's recovery of a lost response (RFC 4320 4.1).
const tryingAfter = 7

// owesTrying reports whether a request gets 100 Trying if it is unanswered at tryingAfter. A proxy does not
// pass that response on, so only a direct client can be surprised by it.
func (s *Server) owesTrying(r *Request) bool {
	return r.msg.Method != "INVITE" && (s.config.Trying || len(r.vias) > 1)
}

func (s *Server) dispatch(r *Request) error {
	if err := r.check(); err != nil {
		return err
	}
	if r.msg.Method == "CANCEL" {
		return s.serveCancel(r)
	}
	handler, err := s.handlerFor(r)
	if err != nil {
		return err
	}
	if err := s.inspect(r); err != nil {
		return err
	}
	if err := s.syncStore(r); err != nil {
		return err
	}
	switch method := r.msg.Method; {
	case method == "OPTIONS": // it needs no identity, but shows that a peer is up
		if err := s.authenticateProbe(r); err != nil {
			return err
		}
	case method == "REGISTER", method == "SUBSCRIBE", method == "NOTIFY", s.forSession(r):
		// These handlers authenticate the request themselves.
	default:
		if err := s.authenticate(r); err != nil {
			return err
		}
	}
	if err := s.checkDialog(r); err != nil {
		return err
	}
	return handler(r)
}

// serveCancel serves a CANCEL, which has no effect on a request other than INVITE (RFC 3261 9.2).
func (s *Server) serveCancel(r *Request) error {
	if r.forwardCancel() {
		return errForwarded
	}
	err := s.sessions.cancel(r)
	if err != nil && s.cancelsNonInvite(r) {
		r.Respond(Response{Status: 200})
		return nil
	}
	return err
}

// cancelsNonInvite reports whether a CANCEL matches a server transaction of another method.
func (s *Server) cancelsNonInvite(cancel *Request) bool {
	return slices.ContainsFunc(strings.Split(s.methods(), ", "), func(method string) bool {
		cseq := strings.Replace(cancel.Header("CSeq"), "CANCEL", method, 1)
		headers := []Header{{Name: "Call-ID", Value: cancel.callID}, {Name: "CSeq", Value: cseq}}
		m := &sipmsg.Message{Method: method, Headers: headers}
		original := &Request{msg: m, flow: cancel.flow, vias: cancel.vias}
		return method != "INVITE" && method != "CANCEL" && s.serverTransactions.has(serverKeyOf(original))
	})
}

// knownMethods are those of IANA's registry that a route may or may not serve.
var knownMethods = []string{"BYE", "INFO", "INVITE", "MESSAGE", "PRACK", "PUBLISH", "REFER", "SUBSCRIBE", "UPDATE"}

func (s *Server) handlerFor(r *Request) (Handler, error) {
	if s.forSession(r) {
		return s.sessions.serve, nil
	}
	wanted := route{method: r.msg.Method}
	switch wanted.method {
	case "OPTIONS":
		return s.options, nil
	case "REGISTER":
		return s.registrar.serve, nil
	case "NOTIFY":
		return s.serveNotify, nil
	case "PUBLISH", "SUBSCRIBE":
		wanted.event = r.event()
	}
	if handler := s.routes[wanted]; handler != nil {
		return handler, nil
	}
	events := s.events(wanted.method)
	switch {
	case !slices.Contains(knownMethods, wanted.method): // RFC 3261 21.5.2
		return nil, Refuse(501, "the method %.20q is not known", wanted.method).With("Allow", s.methods())
	case events == "":
		return nil, Refuse(405, "the method %.20s is not served", wanted.method).With("Allow", s.methods())
	case wanted.event == "":
		return nil, Refuse(489, "there is no Event header").With("Allow-Events", events)
	}
	return nil, Refuse(489, "the event %.40q is not served by %s", wanted.event, wanted.method).
		With("Allow-Events", events)
}

// authenticateProbe refuses an OPTIONS only if it claims a peer's PSI without the proof. That peer then shows
// that we refuse it, before any of its users finds out.
func (s *Server) authenticateProbe(r *Request) error {
	_, err := s.authenticatePeer(r)
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		refusal.routine = true // it repeats every few seconds
	}
	return err
}

func (s *Server) options(r *Request) error {
	headers := []Header{
		{Name: "Allow", Value: s.methods()},
		{Name: "Allow-Events", Value: s.events("SUBSCRIBE")},
		{Name: "Supported", Value: strings.Join(supportedOptions, ", ")},
		{Name: "Accept-Encoding", Value: "identity"},
	}
	if types := s.config.Accept["OPTIONS"]; types != nil { // RFC 3261 11.2
		headers = append(headers, acceptHeader(types))
	}
	r.Respond(Response{Status: 200, Headers: headers})
	return nil
}

func (s *Server) methods() string {
	methods := []string{"NOTIFY", "OPTIONS", "REGISTER"}
	if s.servesInvites() {
		methods = append(append(methods, "ACK", "CANCEL"), sessionMethods...)
	}
	for r := range s.routes {
		methods = append(methods, r.method)
	}
	slices.Sort(methods)
	return strings.Join(slices.Compact(methods), ", ")
}

func (s *Server) events(method string) string {
	var events []string
	for r := range s.routes {
		if r.method == method {
			events = append(events, r.event)
		}
	}
	slices.Sort(events)
	return strings.Join(events, ", ")
}

// Fail answers with an error, as if the handler had returned it.
func (r *Request) Fail(err error) {
	log, level := &r.server.config.Log, zerolog.InfoLevel
	refusal, ok := errors.AsType[*Refusal](err)
	cause := err.Error()
	switch {
	case ok && refusal.routine:
		level, cause = zerolog.DebugLevel, refusal.Cause
	case ok:
		cause = refusal.Cause
	case errors.Is(err, store.ErrUnavailable):
		log, level = &r.server.storeFaults, zerolog.ErrorLevel
		refusal = Refuse(503, "the change could not be stored").With("Retry-After", "5")
		if store.InDoubt(err) {
			refusal.Cause = store.Outcome(err)
		} else if !r.server.store.Clustered() {
			// Not in a cluster: a database error names hosts, and the sender may be unauthenticated.
			refusal.Cause += ": " + cause
		}
	default:
		level, refusal = zerolog.ErrorLevel, Refuse(500, "the server failed: its log has the reason")
	}
	line := refusallog.New(log.WithLevel(level)).Method(r.msg.Method).Status(refusal.Status)
	if user := cmp.Or(refusal.User, string(r.sender.URI), r.from.URI); user != "" {
		line = line.User(user)
	}
	if refusal.Group != "" {
		line = line.Group(refusal.Group)
	}
	rule := cmp.Or(refusal.Rule, strings.ReplaceAll(strings.ToLower(phrase(refusal.Status)), " ", "-"))
	line.Source(r.flow).Refused(rule, cause)
	if refusal.Status/100 == 5 {
		r.server.relayed.forget(r)
	}
	r.Respond(refusal.response(r.server.config.Domain))
}
