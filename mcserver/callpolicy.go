package mcserver

import (
	"cmp"
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/sip"
)

// callSettings gives the limits of the group's calls. One that a temporary
// group's document does not set is the strictest of its constituents'. A regroup
// of this server has its template's.
func (g *group) callSettings() policy.CallSettings {
	own := g.Calls[g.svc]
	if g.regroup != nil {
		return own
	}
	var least policy.CallSettings
	for _, c := range g.constituents {
		its := c.Calls[g.svc]
		least.MaxParticipants = stricter(least.MaxParticipants, its.MaxParticipants)
		least.MaxDuration, least.HangTimer = stricter(least.MaxDuration, its.MaxDuration), stricter(least.HangTimer, its.HangTimer)
	}
	own.MaxParticipants = cmp.Or(own.MaxParticipants, least.MaxParticipants)
	own.MaxDuration, own.HangTimer = cmp.Or(own.MaxDuration, least.MaxDuration), cmp.Or(own.HangTimer, least.HangTimer)
	return own
}

// stricter gives the lower of two limits, of which 0 is none.
func stricter[T int | time.Duration](a, b T) T { return cmp.Or(min(a, b), a, b) }

// quorum objects to a new call for which too few are affiliated, and otherwise
// gives the members who must answer (TS 24.379 6.3.5.5, 6.3.3.3). A regroup
// requires whom its constituents do.
func quorum(g *group, caller ident.User, affiliated map[ident.User]bool) (required []ident.User, v verdict) {
	if least := g.Calls[g.svc].MinAffiliated; len(affiliated) < least {
		return nil, objection(g.ID, ruleRequired, "a call on group %s needs %d affiliated members, and it has %d", g.ID, least, len(affiliated))
	}
	for _, listing := range g.listings() {
		for user := range listing.Members(g.svc) {
			switch member, _ := listing.Member(g.svc, user); {
			case member.AffiliationRequired && !affiliated[user]:
				return nil, objection(g.ID, ruleRequired, "a call on group %s needs %s to be affiliated", g.ID, user)
			case member.Required && affiliated[user] && user != caller:
				required = append(required, user)
			}
		}
	}
	slices.Sort(required)
	return slices.Compact(required), verdict{}
}

// enforce applies the group's present policy to its running call.
func (c *call) enforce(g *group, n news) {
	now := time.Now()
	for _, l := range slices.Clone(c.legs) {
		switch {
		case l.stage == reserved, l.stage == left: // a reserved one may be from a later policy than this
		case l.right != 0 && !g.allows(l.right, l.user, now) && !g.allows(policy.JoinCall, l.user, now):
			c.leave(l, lacksAction(c.group, l.user, "join-handling").reason)
		default:
			l.setReceiveOnly(g.receivesOnly(l.user), n)
		}
	}
	c.adopt(g, now)
}

// setReceiveOnly acts on the media at once, and offers the client its new direction.
func (l *leg) setReceiveOnly(only bool, n news) {
	if l.receiveOnly == only {
		return
	}
	if l.receiveOnly = only; l.media == nil {
		return // its invitation has no offer yet
	}
	if l.media.SetReceiveOnly(only); l.stage != waiting {
		l.session.Reinvite(sip.Reinvitation{Headers: n.headers, Parts: []sip.Part{l.info(sipbody.Info{}, "")}})
	}
}

// adopt takes the group's limits, and the time at which its rules may next differ.
func (c *call) adopt(g *group, now time.Time) {
	c.settings, c.rulesChange = g.callSettings(), g.nextValidityChange(now)
	c.keepTime()
}

// keepTime does what is due by now, and sets the call's timer for the next thing.
func (c *call) keepTime() {
	if c.over() || !c.ongoing() {
		return
	}
	var next time.Duration
	age := time.Since(c.began)
	if limit := c.settings.MaxDuration; limit > 0 {
		if next = limit - age; next <= 0 {
			c.end("the call has reached the group's maximum duration")
			return
		}
	}
	if limit := c.settings.HangTimer; limit > 0 && c.prearranged {
		rest := limit - min(age, c.media.Silence())
		if rest <= 0 {
			c.end("no media has come for the time of the group's hang timer")
			return
		}
		next = stricter(next, rest)
	}
	if rest := time.Until(c.rulesChange); rest > 0 {
		next = stricter(next, rest)
	} else if !c.rulesChange.IsZero() {
		c.rulesChange = time.Time{}
		c.server.outbox.add(func() { c.groupChanged(c.topic()) })
	}
	if next > 0 {
		c.setTimer(next)
	}
}

func (c *call) setTimer(after time.Duration) {
	c.stopTimer()
	c.timer = time.AfterFunc(after, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.keepTime()
	})
}

func (c *call) stopTimer() {
	if c.timer != nil {
		c.timer.Stop()
	}
}
