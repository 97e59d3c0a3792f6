package harness

import (
	"crypto/tls"
	"net/netip"
	"strings"

	"mcxd/internal/conformance/ua"
)

// NewAgent opens an agent that talks to this server, until the test ends.
func (s *Server) NewAgent(transport Transport) *Agent {
	s.t.Helper()
	var secure *tls.Config
	if transport == TLS {
		certificate := s.Authority.Issue(s.t, "agent.example").TLS
		secure = &tls.Config{RootCAs: s.Authority.Pool, Certificates: []tls.Certificate{certificate}}
	}
	a := ua.NewAgent(s.t, s, transport, secure)
	for _, process := range s.Processes() {
		process.agents = append(process.agents, a)
	}
	return a
}

// NextHop implements ua.Server. In a split system, subscriptions to documents go to the GMS.
func (s *Server) NextHop(transport Transport, message string) netip.AddrPort {
	switch {
	case s.GMS != nil && strings.Contains(message, "\r\nEvent: xcap-diff"):
		return s.GMS.NextHop(transport, message)
	case transport == TLS:
		return s.SIPS
	}
	return s.SIP
}
