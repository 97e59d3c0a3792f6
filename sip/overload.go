package sip

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"mcxd/internal/observe/refusallog"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
)

// defaultQueueDelay leaves time to serve a request before the client retransmits it at T1.
const defaultQueueDelay = 300 * time.Millisecond

// priority is how urgent a request claims to be. It is read before authentication.
type priority int8

const (
	ordinary  priority = iota
	followUp           // it ends or continues a call or subscription that exists
	emergency          // by Resource-Priority (RFC 4412), or by Config.Emergency
	priorityCount
)

func (s *Server) priorityOf(m *sipmsg.Message) priority {
	switch {
	case slices.ContainsFunc(m.AppendList(make([]string, 0, 4), "Resource-Priority"), s.isHighPriority),
		s.config.Emergency != nil && s.config.Emergency(m.Body):
		return emergency
	case m.Method == "BYE", m.Method == "CANCEL", m.Method == "NOTIFY":
		return followUp
	}
	return ordinary
}

// SetNormalPriorities sets the values of Resource-Priority that do not prioritise a request in overload.
// It may be called at any time, and keeps the slice.
func (s *Server) SetNormalPriorities(values []string) { s.normalPriorities.Store(&values) }

func (s *Server) isHighPriority(priority string) bool {
	normal := s.normalPriorities.Load()
	return priority != "" && (normal == nil || !slices.ContainsFunc(*normal, func(value string) bool {
		return strings.EqualFold(value, priority)
	}))
}

// floodAdmitOneIn is the share of datagrams that is still admitted during a flood, since refusing all of
// them might never end it.
const floodAdmitOneIn = 5

// shedder refuses datagrams in overload. Only the UDP reader uses its buffers.
type shedder struct {
	msg     sipmsg.Message
	request Request
	headers []Header
	refusal []Header
	seen    uint

	refused atomic.Int64 // since the last log line
	logged  time.Time    // used only by sweepMemory
}

// sheddable are the methods that start new work. Any other method is queued as usual.
var sheddable = []string{"PUBLISH", "SUBSCRIBE", "REGISTER", "MESSAGE", "INVITE", "OPTIONS"}

// overloadResponse has a Retry-After only if the whole server is affected, since a proxy then sends it
// nothing for any user (RFC 3261 21.5.4).
func overloadResponse(cause error, host string) Response {
	refusal := Refuse(503, "%v", cause)
	if !errors.Is(cause, errSenderOverloaded) {
		refusal = refusal.With("Retry-After", "2")
	}
	return refusal.response(host)
}

// shed answers a new ordinary request with a stateless 503 (RFC 3261 8.2.7) if the scheduler is
// overloaded or the socket is flooded, and reports whether it did. It neither copies nor retains any
// part of the request.
func (s *Server) shed(data []byte, flow transport.Flow, flooded bool) bool {
	m, r := &s.shedder.msg, &s.shedder.request
	s.shedder.seen++
	refusing := s.scheduler.overloaded.Load() || flooded && s.shedder.seen%floodAdmitOneIn != 0
	if !refusing || !m.ParseInPlace(data) {
		return false
	}
	method := slices.Index(sheddable, m.Method)
	if method < 0 {
		return false
	}
	*r = Request{server: s, msg: m, flow: flow, vias: m.AppendList(r.vias[:0], "Via"), priority: s.priorityOf(m)}
	r.readVia()
	key := serverKeyOf(r)
	if s.scheduler.canPrioritise(r) || s.serverTransactions.has(key) {
		return false
	}
	r.localTag = strconv.FormatUint(key[0], 36) // the same for a retransmission
	s.shedder.headers = append(r.appendEcho(s.shedder.headers[:0], true), s.shedder.refusal...)
	response := sipmsg.Message{Status: 503, Reason: phrase(503), Headers: s.shedder.headers}
	r.send(response.Bytes())
	s.shedder.refused.Add(1)
	if observer := s.config.Observer; observer != nil {
		observer.Answered(sheddable[method], 503, 0)
	}
	return true
}

// logShedding logs one line for many refusals, since an overloaded server has no time to log each.
func (s *Server) logShedding(now time.Time) {
	if now.Sub(s.shedder.logged) < 20*s.config.t1 {
		return
	}
	if refused := s.shedder.refused.Swap(0); refused > 0 {
		s.shedder.logged = now
		refusallog.New(s.config.Log.Warn().Int64("requests", refused)).
			Msg("refused SIP requests with 503: too many are waiting", "overload", "")
	}
}
