package flow

import (
	"cmp"
	"fmt"
	"strings"

	"mcxd/internal/conformance/httpua"
	"mcxd/internal/conformance/ua"
)

var serverSteps = []kind{
	on(`setting (\S+) (.+)`, func(r *run, m []string) {
		if r.started {
			r.restarter().Set(m[0], m[1])
		}
		r.setup.Settings[m[0]] = m[1]
	}),
	on(`transport (udp|udp\+tcp|tcp|tls)`, func(r *run, m []string) {
		r.transport = ua.Transport(m[0])
		r.setup.TLS = r.setup.TLS || r.transport == ua.TLS
	}),
	on(`ipv6`, func(r *run, _ []string) {
		if r.setup.IPv6 = true; r.started {
			r.Fatalf("the server has already started")
		}
	}),
	on(`kill -9`, func(r *run, _ []string) { r.restarter().Kill() }),
	on(`shut down`, func(r *run, _ []string) { r.restarter().Stop() }),
	on(`restart`, func(r *run, _ []string) { r.restarter().Restart() }),
	on(`restart on the store (\S+)`, func(r *run, m []string) { r.restarter().RestartOn(m[0]) }),
	on(`log has (\S+) (.+)`, (*run).expectLog),
}

func defaultSetup() Setup {
	var passwords []string
	for _, name := range []string{"alice", "bob", "carol", "dave"} {
		passwords = append(passwords, fmt.Sprintf(`"%s": %s-demo`, ua.URI(name), name))
	}
	return Setup{Settings: map[string]string{
		"sip.passwords": "{" + strings.Join(passwords, ", ") + "}", "location.report_interval": "0",
	}}
}

// server returns the target, and starts it when a step first needs it.
func (r *run) server() Target {
	if !r.started {
		r.started = true
		r.target.Start(r, r.setup)
	}
	return r.target
}

func (r *run) admin() httpua.Admin { return httpua.NewAdmin(r, r.server()) }

func (r *run) restarter() Restarter {
	restarter, ok := r.server().(Restarter)
	if !ok {
		r.Fatalf("this target cannot be stopped or restarted")
	}
	return restarter
}

func (r *run) expectLog(m []string) {
	a, want := r.parse(m[1]), LogFields{"message": m[0]}
	for key := range a.options {
		if want[key] = a.take(key); key == "user" || key == "group" {
			want[key] = uri(want[key])
		}
	}
	want["rule"] = cmp.Or(want["rule"], "*")
	log, ok := r.server().(LogReader)
	if !ok {
		r.Fatalf("this target's log cannot be read")
	}
	if line := log.AwaitLog(want); line["reason"] == "" {
		r.Fatalf("this log line gives no reason: %v", line)
	}
}
