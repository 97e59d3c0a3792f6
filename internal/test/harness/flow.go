package harness

import (
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"mcxd/internal/auth/token"
	"mcxd/internal/conformance/flow"
	"mcxd/internal/conformance/ua"
)

// FlowTarget returns a target that runs the real binary. Of the options it uses Split and Database.
func FlowTarget(t testing.TB, options Options) flow.Target {
	return &flowTarget{test: t, options: options}
}

type flowTarget struct {
	*Server
	test    testing.TB
	options Options
}

var (
	_ flow.Restarter = (*flowTarget)(nil)
	_ flow.LogReader = (*flowTarget)(nil)
)

// reportingTo is a test whose failures go through a flow's reporter, which adds the script's line.
type reportingTo struct {
	testing.TB
	reporter ua.Reporter
}

func (t reportingTo) Errorf(format string, args ...any) { t.reporter.Errorf(format, args...) }
func (t reportingTo) Fatalf(format string, args ...any) { t.reporter.Fatalf(format, args...) }

func (f *flowTarget) Start(reporter ua.Reporter, setup flow.Setup) {
	f.options.Settings, f.options.IPv6, f.options.TLS = setup.Settings, setup.IPv6, setup.TLS
	f.Server = Start(reportingTo{f.test, reporter}, f.options)
}

func (f *flowTarget) SIPAddr() netip.AddrPort { return f.SIP }

// NewAgent spreads the devices over the nodes of a cluster, starting with the second node.
func (f *flowTarget) NewAgent(device int, transport Transport) *Agent {
	if f.Other != nil && device%2 == 0 {
		return f.Other.NewAgent(transport)
	}
	return f.Server.NewAgent(transport)
}

func (f *flowTarget) Sign(grant token.Grant) string { return Sign(f.t, f.Issuer().Data, grant) }

// Call synchronises a split system around a user's write, such as a temporary
// group, whose outcome depends on the state of the MC service server.
func (f *flowTarget) Call(method, path, bearer, body string, headers ...Header) *Message {
	call := func() *Message { return f.Server.Call(method, path, bearer, body, headers...) }
	if method == http.MethodGet || bearer == f.AdminToken() {
		return call()
	}
	return f.Synchronised(call)
}

// Finish is not silent on a cluster, where a node that stops hands its subscriptions over, with a NOTIFY.
func (f *flowTarget) Finish() (silent bool) {
	f.Stop()
	return f.Other == nil
}

func (f *flowTarget) Set(key, value string) { f.each(func(s *Server) { s.Set(key, value) }) }
func (f *flowTarget) Stop()                 { f.each((*Server).Stop) }
func (f *flowTarget) Restart()              { f.each((*Server).Restart) }

// Kill waits until the server has stored the answers to its notices. A crash before that may
// repeat a notice, which a linear script cannot expect.
func (f *flowTarget) Kill() {
	Eventually(func() bool {
		list := f.CallHere(http.MethodGet, "/api/v1/undelivered", "").Body
		return strings.Count(list, `"kind"`) == strings.Count(list, `"failure"`)
	})
	f.each((*Server).Kill)
}

func (f *flowTarget) each(do func(*Server)) {
	for _, process := range f.Processes() {
		do(process)
	}
}
