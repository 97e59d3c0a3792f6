package mcservertest

import (
	"log/slog"
	"net/http"
	"net/netip"
	"testing"

	"mcxd/internal/conformance/httpua"
	"mcxd/internal/conformance/ua"
	"mcxd/internal/test/harness"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler)) // the OpenID Connect library logs each start
	m.Run()
}

// system connects the user agents of internal/conformance to a Server.
type system struct {
	*Server
	reporter ua.Reporter
	log      harness.ServerLog
	web      http.Client
	agents   []*ua.Agent
}

// newSystem returns a system whose Server the caller must start, with these options.
// Its cleanup therefore runs after the server's, which never sends to a port that is free again.
func newSystem(t *testing.T, o Options) (*system, Options) {
	s := &system{reporter: t, web: http.Client{Timeout: ua.Timeout, Transport: &http.Transport{}}}
	t.Cleanup(func() {
		for _, agent := range s.agents {
			agent.Close()
		}
		s.web.CloseIdleConnections()
		s.log.Check(t)
	})
	o.Log, o.Settings = &s.log, o.Settings+"log.format: json\n"
	return s, o
}

func (s *system) NextHop(ua.Transport, string) netip.AddrPort { return s.SIPAddr() }

func (s *system) newAgent(transport ua.Transport) *ua.Agent {
	agent := ua.NewAgent(s.reporter, s, transport, nil)
	s.agents = append(s.agents, agent)
	return agent
}

func (s *system) Call(method, path, bearer, body string, headers ...ua.Header) *ua.Message {
	response, err := httpua.Do(&s.web, method, s.URL()+path, bearer, body, headers...)
	if err != nil {
		s.reporter.Fatalf("%v", err)
	}
	return response
}

func (s *system) admin() httpua.Admin { return httpua.NewAdmin(s.reporter, s) }
