package flow

import (
	"cmp"
	"strings"

	"mcxd/internal/conformance/ua"
)

var affiliationSteps = []kind{
	on(`(\S+) joins (.+)`, (*run).join),
	on(`(\S+) <- MESSAGE command from (\S+)`, func(r *run, m []string) {
		d := r.device(m[0])
		r.expectMessage(d, map[string]string{"calling-user-id": uri(m[1])}, d.Service.Type("affiliation-command"))
	}),
	on(`gms sees (\S+?)(?: in (\S+))?: (.+)`, func(r *run, m []string) {
		lookUp(r, "group", r.groups, m[0])
		r.admin().AwaitAffiliated(cmp.Or(ua.Service(m[1]), r.service), uri(m[0]), r.state(m[0], m[2]))
	}),
}

var affiliationForms = map[string]form{
	"PUBLISH affiliation": func(r *run, d *device, a *arguments) *ua.Message {
		target := *d.Client
		if who := a.take("for"); who != "" {
			user, name := split(who)
			target.User, target.ID = uri(user), r.clientID(user, name)
		}
		groups := uris[string](a.words)
		a.words, r.pid = nil, ua.Unique()
		return target.Affiliate(r.pid, groups...)
	},
	"PUBLISH leave": func(_ *run, d *device, a *arguments) *ua.Message {
		return d.Publish("presence", d.Service.Info("", uri(cmp.Or(a.take("for"), d.user)), "")).Set("Expires", "0")
	},
	"PUBLISH refresh": func(_ *run, d *device, _ *arguments) *ua.Message {
		return d.Publish("presence").Set("SIP-If-Match", d.etags["presence"])
	},
	"MESSAGE command": func(_ *run, d *device, a *arguments) *ua.Message {
		return d.Request("MESSAGE", d.Service.Info("", uri(a.take("for")), ""),
			d.Service.Command(uris[string](list(a.take("join"))), uris[string](list(a.take("leave")))))
	},
}

// join is a PUBLISH that is granted in full, as the device's own NOTIFY shows.
func (r *run) join(m []string) {
	r.playShort("%[1]s -> PUBLISH affiliation %[2]s\n%[1]s <- 200", m[0], m[1])
	d := r.device(m[0])
	w := r.watch(d, "own")
	r.collect(d, w.Next())
	p, want := w.Presence(), ua.State{d.ID: uris[string](strings.Fields(m[1]))}
	if p.PID != r.pid || !want.Equal(ua.State{d.ID: p.State[d.ID]}) {
		r.Fatalf("want %s with the p-id %s, got:\n%s", want, r.pid, w.Last)
	}
}
