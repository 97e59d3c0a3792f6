package flow

import (
	"cmp"
	"fmt"
	"strings"

	"mcxd/internal/test/harness"
)

var serverSteps = []kind{
	on(`setting (\S+) (.+)`, func(r *run, m []string) {
		if r.started != nil {
			r.eachProcess(func(s *harness.Server) { s.Set(m[0], m[1]) })
		}
		r.options.Settings[m[0]] = m[1]
	}),
	on(`transport (udp|udp\+tcp|tcp|tls)`, func(r *run, m []string) {
		r.transport = harness.Transport(m[0])
		r.options.TLS = r.options.TLS || r.transport == harness.TLS
	}),
	on(`ipv6`, func(r *run, _ []string) {
		if r.options.IPv6 = true; r.started != nil {
			r.Fatalf("the server has already started")
		}
	}),
	on(`kill -9`, func(r *run, _ []string) { r.eachProcess((*harness.Server).Kill) }),
	on(`shut down`, func(r *run, _ []string) { r.eachProcess((*harness.Server).Stop) }),
	on(`restart`, func(r *run, _ []string) { r.eachProcess((*harness.Server).Restart) }),
	on(`restart on the store (\S+)`, (*run).restartOn),
	on(`log has (\S+) (.+)`, (*run).expectLog),
}

func defaultOptions() harness.Options {
	var passwords []string
	for _, name := range []string{"alice", "bob", "carol", "dave"} {
		passwords = append(passwords, fmt.Sprintf(`"%s": %s-demo`, harness.URI(name), name))
	}
	return harness.Options{Settings: map[string]string{
		"sip.passwords": "{" + strings.Join(passwords, ", ") + "}", "location.report_interval": "0",
	}}
}

// server starts the server when a step first needs it.
func (r *run) server() *harness.Server {
	if r.started == nil {
		r.started = harness.Start(r, r.options)
	}
	return r.started
}

func (r *run) eachProcess(do func(*harness.Server)) {
	for _, process := range r.server().Processes() {
		do(process)
	}
}

// restartOn gives the server a copy of a store that an earlier build wrote.
func (r *run) restartOn(m []string) { r.server().RestartOn(m[0]) }

func (r *run) expectLog(m []string) {
	a, want := r.parse(m[1]), harness.Fields{"message": m[0]}
	for key := range a.options {
		if want[key] = a.take(key); key == "user" || key == "group" {
			want[key] = uri(want[key])
		}
	}
	want["rule"] = cmp.Or(want["rule"], "*")
	if line := r.server().AwaitLog(want); line["reason"] == "" {
		r.Fatalf("this log line gives no reason: %v", line)
	}
}
