package flow

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"mcxd/internal/conformance/ua"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
)

var callSteps = []kind{
	on(`(\S+) calls (\S+)`, func(r *run, m []string) {
		r.playShort("%[1]s -> INVITE %[2]s\n%[1]s <- 200", m[0], m[1])
	}),
	// The OPTIONS is served once the server has acted on the BYE.
	on(`(\S+) leaves the call`, func(r *run, m []string) {
		r.playShort("%[1]s -> BYE\n%[1]s <- 200\n%[1]s -> OPTIONS\n%[1]s <- 200", m[0])
	}),
	on(`(\S+) cancels`, func(r *run, m []string) {
		d := r.device(m[0])
		r.write(d, ua.InInviteTransaction("CANCEL", r.pendingInvite(d)).String())
		d.Await("200 to the CANCEL", func(got *ua.Message) bool {
			return got.Status() == 200 && strings.HasSuffix(got.Get("CSeq"), "CANCEL")
		})
	}),
	// An INVITE with a new Call-ID makes the server reject the pending one.
	on(`(\S+) redials`, func(r *run, m []string) {
		d := r.device(m[0])
		first, earlier := r.pendingInvite(d), d.sent
		d.sent = nil
		r.playShort("%s -> INVITE %s", m[0], d.dialled)
		earlier.then(d.Await("480 to the first INVITE", func(got *ua.Message) bool {
			return got.Status() == 480 && got.Get("Call-ID") == first.Get("Call-ID")
		}))
	}),
	on(`(\S+) has a re-INVITE waiting`, func(r *run, m []string) {
		d := r.device(m[0])
		arrived := func() bool {
			return slices.ContainsFunc(d.Waiting(), func(got *ua.Message) bool {
				return got.Method() == "INVITE" && r.call(d).Owns(got)
			})
		}
		if ua.Eventually(arrived); !arrived() {
			r.Fatalf("no re-INVITE came")
		}
	}),
	on(`media has ([1-8]) pairs? of ports`, func(r *run, m []string) {
		host := netip.MustParseAddr("127.0.0.1")
		if r.setup.IPv6 {
			host = netip.IPv6Loopback()
		}
		r.mediaPort = int(ua.ReservePorts(r, host))
		r.playShort("setting media.ports %d-%d", r.mediaPort, r.mediaPort+2*r.number(m[0])-1)
	}),
	on(`(\S+) still waits`, func(r *run, m []string) {
		d := r.device(m[0])
		r.pendingInvite(d)
		d.Exchange(d.Request("OPTIONS"))
		if waiting := d.Waiting(); len(waiting) > 0 {
			r.Fatalf("got:\n%s", waiting[0])
		}
	}),
	on(`(\S+) <- INVITE (\S+)(.*)`, func(r *run, m []string) {
		d := r.device(m[0])
		d.invited = &call{Call: d.NewCall(), group: m[1]}
		initial := func(got *ua.Message) bool { return ua.Param(got.Get("To"), "tag") == "" }
		d.invited.invite = r.expectInvite(d, d.invited, r.parse(m[2]), initial)
	}),
	on(`(\S+) accepts`, func(r *run, m []string) { r.device(m[0]).call = r.respond(r.device(m[0]), 200) }),
	on(`(\S+) declines`, func(r *run, m []string) { r.respond(r.device(m[0]), 603) }),
	on(`(\S+) <- CANCEL`, func(r *run, m []string) {
		d := r.device(m[0])
		r.compare(d, d.Await("CANCEL", func(got *ua.Message) bool { return got.Method() == "CANCEL" }), nil)
		r.respond(d, 487)
	}),
	on(`(\S+) <- re-INVITE(.*)`, func(r *run, m []string) {
		d := r.device(m[0])
		c := r.call(d)
		c.Respond(r.expectInvite(d, c, r.parse(m[1]), c.Owns), 200)
	}),
	on(`(\S+) <- (BYE|INFO)`, func(r *run, m []string) {
		d := r.device(m[0])
		got := d.Await(m[1], func(got *ua.Message) bool { return got.Method() == m[1] })
		r.compare(d, got, map[string]string{"info": infoLine(d.Service, r.collect(d, got))})
	}),
	on(`(\S+) is heard by (\S+)`, func(r *run, m []string) {
		text := ua.Unique()
		r.call(r.device(m[0])).SendRTP(text)
		for _, listener := range list(m[1]) {
			r.call(r.device(listener)).ExpectRTP(text)
		}
	}),
}

var callForms = map[string]form{
	"INVITE": (*run).invite,
	"INVITE again": func(r *run, d *device, a *arguments) *ua.Message {
		c := r.call(d)
		return c.acknowledgeLater(d, c.Request("INVITE", r.callParts(d, c, a, indicators(a))...))
	},
	"UPDATE": func(r *run, d *device, _ *arguments) *ua.Message {
		return r.call(d).Request("UPDATE", r.call(d).Describe(true))
	},
	"INFO": func(r *run, d *device, _ *arguments) *ua.Message { return r.call(d).Request("INFO") },
	"BYE":  func(r *run, d *device, _ *arguments) *ua.Message { return r.call(d).Request("BYE") },
	"SUBSCRIBE conference": func(r *run, d *device, a *arguments) *ua.Message {
		c := r.call(r.device(cmp.Or(a.take("of"), d.user+"."+d.name)))
		d.sent.watch = &watch{name: "conference", about: c.group}
		request := d.Watch(uri(c.group)).Set("Event", "conference").Set("Accept", ua.ConferenceType)
		request.Start = "SUBSCRIBE " + c.Focus + " SIP/2.0"
		return request
	},
}

// call is a device's call, with the name of its group.
type call struct {
	*ua.Call
	group  string
	invite *ua.Message // the server's, if that began it
}

// call returns the call that the device entered last.
func (r *run) call(d *device) *call {
	if d.call == nil {
		r.Fatalf("%s.%s has been in no call", d.user, d.name)
	}
	return d.call
}

func (r *run) pendingInvite(d *device) *ua.Message {
	if d.sent == nil || d.sent.request.Method() != "INVITE" {
		r.Fatalf("the device has no INVITE that waits")
	}
	return d.sent.request
}

func (r *run) sessionType(group string) string {
	if g := r.groups[group]; g != nil && g.Settings.Prearranged {
		return "prearranged"
	}
	return "chat"
}

func (r *run) invite(d *device, a *arguments) *ua.Message {
	c, info := &call{Call: d.NewCall(), group: r.word(a)}, indicators(a)
	info["session-type"], info["client-id"] = cmp.Or(a.take("type"), r.sessionType(c.group)), d.ID
	d.dialled = c.group
	rejoin := a.take("focus-of")
	if rejoin == "" {
		info["request-uri"] = uri(c.group)
	}
	request := c.Invite(r.callParts(d, c, a, info)...)
	if rejoin != "" {
		request.Start = "INVITE " + r.call(r.device(rejoin)).Focus + " SIP/2.0"
	}
	return c.acknowledgeLater(d, request)
}

// acknowledgeLater sends the ACK when a later step checks the INVITE's response.
func (c *call) acknowledgeLater(d *device, invite *ua.Message) *ua.Message {
	d.sent.then = func(response *ua.Message) {
		if c.Acknowledge(invite, response); response.Status() == 200 {
			d.call = c
		}
	}
	return invite
}

func (r *run) callParts(d *device, c *call, a *arguments, info map[string]string) (parts []ua.Part) {
	if lookUp(r, "answer", yesNo, cmp.Or(a.take("offer"), "yes")) {
		parts = append(parts, c.Describe(true))
	}
	if cmp.Or(slices.Collect(maps.Values(info))...) != "" {
		parts = append(parts, d.Service.InfoWith(info))
	}
	return append(parts, r.reportIn(d, a)...)
}

// expectInvite waits for an INVITE whose info has exactly these options besides the call's own values.
func (r *run) expectInvite(d *device, c *call, a *arguments, match func(*ua.Message) bool) *ua.Message {
	got := d.Await("INVITE", func(got *ua.Message) bool { return got.Method() == "INVITE" && match(got) })
	info := indicators(a)
	info["session-type"] = cmp.Or(a.take("type"), r.sessionType(c.group))
	info["request-uri"], info["calling-group-id"] = d.User, uri(c.group)
	want := infoLine(d.Service, []ua.Part{d.Service.InfoWith(info)})
	if infoLine(d.Service, r.collect(d, got)) != want {
		r.Fatalf("want the info %s, got:\n%s", want, got)
	}
	r.compare(d, got, nil)
	return got
}

// respond answers the device's invitation.
func (r *run) respond(d *device, status int) *call {
	c := d.invited
	if d.invited = nil; c == nil {
		r.Fatalf("no step has taken an INVITE for the device")
	}
	c.Respond(c.invite, status)
	return c
}

// changeCalls applies one of a group's call options.
func (r *run) changeCalls(g *group, key, value string) {
	switch key {
	case "prearranged":
		g.Settings.Prearranged = lookUp(r, "answer", yesNo, value)
	case "participants":
		g.Calls.MaxParticipants = r.number(value)
	case "quorum":
		g.Calls.MinAffiliated = r.number(value)
	case "duration":
		g.Calls.MaxDuration = time.Duration(r.number(value)) * time.Second
	case "hang-timer":
		g.Calls.HangTimer = time.Duration(r.number(value)) * time.Second
	case "encodings":
		g.Calls.Encodings = list(value)
	case "must-affiliate":
		g.flagMembers(value, func(m *document.MemberSpec, named bool) { m.AffiliationRequired = named })
	case "must-answer":
		g.flagMembers(value, func(m *document.MemberSpec, named bool) { m.Required = named })
	case "receive-only":
		g.flagMembers(value, func(m *document.MemberSpec, named bool) { m.ReceiveOnly = named })
	default:
		r.Fatalf("a group has no %q", key)
	}
}

// flagMembers sets a flag on each member that an earlier step has stored: true if it is named.
func (g *group) flagMembers(names string, set func(*document.MemberSpec, bool)) {
	for i := range g.Members {
		set(&g.Members[i], slices.Contains(uris[ident.User](list(names)), g.Members[i].ID))
	}
}
