package mcserver

import (
	"crypto/rand"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/media"
	"mcxd/sip"
)

// calls is the group calls that are going on. They live in one node's memory.
//
// A transaction that admits a caller reserves its seat, so that the limits are
// exact, and the commit fills it. mu guards every call and leg. It may be taken
// inside a transaction or a View, so the store is never entered under it.
type calls struct {
	server *Server
	relay  *media.Relay

	mu      sync.Mutex
	byGroup map[topic]*call
	byID    map[callID]*call
	byUser  map[userKey][]*leg
	sharing
}

// callID is the user part of a call's session identity.
type callID string

// callIDForm is too particular for a PSI or a group to have it by chance.
var callIDForm = regexp.MustCompile(`^call-[a-z2-7]{26,}$`)

func newCallID() callID { return callID("call-" + strings.ToLower(rand.Text())) }

// callIDIn gives the call that a Request-URI names, or "".
func callIDIn(r *sip.Request) callID {
	if uri, _ := ident.ParseURI(r.URI()); callIDForm.MatchString(uri.Name()) {
		return callID(uri.Name())
	}
	return ""
}

// call is the one call of a group in a service.
type call struct {
	*calls
	id          callID
	svc         service.ID
	group       ident.Group
	prearranged bool
	originator  ident.User
	media       *media.Call

	legs []*leg
	// asked holds the clients that have been invited or have called in since they affiliated.
	asked map[ident.User][]ident.Client
	// required must answer before the originator is.
	required []ident.User
	// description is set once the first caller is answered: the call is then ongoing.
	description string
	began       time.Time

	settings    policy.CallSettings
	rulesChange time.Time // when a rule of the group starts or ceases to hold, if ever
	timer       *time.Timer
}

// participant is one client of a user.
type participant struct {
	user   ident.User
	client ident.Client
}

func (cs *calls) init(s *Server) error {
	cs.server, cs.relay = s, media.NewRelay(s.config.Media)
	cs.byGroup, cs.byID, cs.byUser = map[topic]*call{}, map[callID]*call{}, map[userKey][]*leg{}
	return cs.share()
}

// open makes a call, which ends again unless it is given a leg.
func (cs *calls) open(a actor, streams *media.Call) *call {
	c := &call{
		calls: cs, id: newCallID(), svc: a.svc, group: a.group.ID, originator: a.user,
		prearranged: a.group.Settings[a.svc].Prearranged, media: streams, asked: map[ident.User][]ident.Client{},
	}
	cs.byGroup[c.topic()], cs.byID[c.id] = c, c
	c.adopt(a.group, time.Now())
	return c
}

func (c *call) topic() topic { return topicOf(c.svc, c.group) }

// rosterTopic changes when somebody enters or leaves.
func rosterTopic(svc service.ID, id callID) topic { return topicOf(svc, ident.URI(id)) }

func (c *call) over() bool { return c.byID[c.id] != c }

func (c *call) ongoing() bool { return c.description != "" }

// contact is the session identity (TS 24.379 4.5).
func (c *call) contact() sip.Contact {
	names := c.svc.Names()
	return sip.Contact{User: string(c.id), Params: ";isfocus;" + names.FeatureTag + ";" + icsiTag(c.svc)}
}

// legsOf lists a user's legs in the call.
func (c *call) legsOf(user ident.User) []*leg {
	return slices.DeleteFunc(slices.Clone(c.byUser[scope(c.svc, user)]), func(l *leg) bool { return l.call != c })
}

func (c *call) hasLeg(user ident.User, match func(*leg) bool) bool {
	return slices.ContainsFunc(c.byUser[scope(c.svc, user)], func(l *leg) bool { return l.call == c && match(l) })
}

func (c *call) hasClient(p participant) bool {
	return c.hasLeg(p.user, func(l *leg) bool { return l.client == p.client })
}

func (c *call) hasAsked(p participant) bool { return slices.Contains(c.asked[p.user], p.client) }

// atCallLimit reports whether a user is in N6 calls besides the group's. An
// invitation that it has not accepted does not count.
func (cs *calls) atCallLimit(profile *policy.Profile, group topic) bool {
	others, key := map[topic]bool{}, scope(group.svc, profile.User)
	for _, l := range cs.byUser[key] {
		if l.call.topic() != group && !l.ringing() {
			others[l.call.topic()] = true
		}
	}
	for _, l := range cs.legsElsewhere[key] {
		if l.group != group && !l.Ringing {
			others[l.group] = true
		}
	}
	return profile.MaxCalls > 0 && len(others) >= profile.MaxCalls
}

func (c *call) full() bool {
	return c.settings.MaxParticipants > 0 && len(c.legs) >= c.settings.MaxParticipants
}

// reserve adds a leg that has no session yet.
func (c *call) reserve(p participant, g *group) *leg {
	l, key := &leg{call: c, participant: p, receiveOnly: g.receivesOnly(p.user)}, scope(c.svc, p.user)
	c.legs, c.byUser[key] = append(c.legs, l), append(c.byUser[key], l)
	if c.doubt(c.topic()); !c.hasAsked(p) {
		c.asked[p.user] = append(c.asked[p.user], p.client)
	}
	return l
}

// remove takes a leg out of the call, and ends its session if it has one.
func (c *call) remove(l *leg, cause string) {
	if l.stage == left {
		return
	}
	if c.doubt(c.topic()); l.stage == connected {
		c.server.wake(rosterTopic(c.svc, c.id))
	}
	if l.stage = left; l.session != nil {
		l.session.End(cause)
		c.log(l.user, cause, "left a call")
	}
	is, key := func(other *leg) bool { return other == l }, scope(c.svc, l.user)
	c.legs = slices.DeleteFunc(c.legs, is)
	if c.byUser[key] = slices.DeleteFunc(c.byUser[key], is); len(c.byUser[key]) == 0 {
		delete(c.byUser, key)
	}
}

// leave is remove, with what follows for the call.
func (c *call) leave(l *leg, cause string) {
	if l.stage == left {
		return
	}
	abandoned := l.stage == waiting // or else the required members could be left out
	switch c.remove(l, cause); {
	case abandoned:
		c.end("the originator has left: " + cause)
	case len(c.legs) == 0:
		c.end("everybody has left")
	case c.legs[0].stage == waiting:
		c.settle()
	case c.prearranged && len(c.legs) == 1:
		c.end("everybody else has left") // TS 24.379 6.3.8.1
	}
}

// settle answers the originator of a prearranged call once another client and
// the required members are in it, and refuses it once they cannot be
// (TS 24.379 10.1.1.4.2, 6.3.3.3).
func (c *call) settle() {
	if c.over() || c.legs[0].stage != waiting {
		return
	}
	originator, ready := c.legs[0], slices.ContainsFunc(c.legs, (*leg).connected)
	for _, user := range c.required {
		if len(c.legsOf(user)) == 0 {
			c.abandon(originator, requiredAbsent, objection(c.group, ruleRequired, "%s is required, and did not join", user))
			return
		}
		ready = ready && c.hasLeg(user, (*leg).connected)
	}
	switch {
	case ready:
		originator.answer()
	case len(c.legs) == 1:
		c.abandon(originator, unavailable, objection(c.group, ruleNobody, "no member of group %s accepted the call", c.group))
	}
}

// hurry ends the wait for the required members, as an emergency or imminent peril does.
func (c *call) hurry() {
	c.required = nil
	c.settle()
}

// awaitedBy reports whether a client has begun the call, and is not yet answered.
func (c *call) awaitedBy(p participant) bool {
	first := c.legs[0]
	return first.participant == p && first.invite != nil && !first.joined
}

func (c *call) abandon(originator *leg, w warning, v verdict) {
	originator.invite.Fail(w.because(originator.user, v))
	c.end(v.reason)
}

// begin makes the call ongoing.
func (c *call) begin(first *leg) {
	c.description, c.began = c.media.Describe(first.invite.Peer().Local), time.Now()
	c.log(c.originator, "", "a call began")
	c.server.groupCommitted(c.svc, c.group)
	c.setTimer(0) // not keepTime, which could end the call under its caller
}

func (c *call) end(cause string) {
	if c.over() {
		return
	}
	delete(c.byGroup, c.topic())
	delete(c.byID, c.id)
	c.doubt(c.topic())
	for _, l := range slices.Backward(slices.Clone(c.legs)) {
		c.remove(l, cause)
	}
	if c.stopTimer(); c.ongoing() {
		c.log("", cause, "a call ended")
		c.server.groupCommitted(c.svc, c.group)
	}
}

func (c *call) log(user ident.User, reason, event string) {
	line := c.server.config.Log.Info().Stringer("service", c.svc).Str("group", string(c.group))
	if user != "" {
		line.Str("user", string(user))
	}
	if reason != "" {
		line.Str("reason", reason)
	}
	line.Msg(event)
}

// describe gives the SDP of the group's call.
func (cs *calls) describe(group topic) (sdp string, ongoing bool) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if c := cs.byGroup[group]; c != nil {
		return c.description, c.ongoing()
	}
	if record := cs.elsewhere[group]; record != nil {
		return record.Description, record.Description != ""
	}
	return "", false
}

// includes reports whether a client is in the group's call, or is being invited
// to it. Its leg then sees to it that it learns the group's state.
func (cs *calls) includes(group topic, user ident.User, client ident.Client) bool {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if c := cs.byGroup[group]; c != nil {
		return c.hasClient(participant{user, client})
	}
	return slices.ContainsFunc(cs.legsElsewhere[scope(group.svc, user)], func(l legElsewhere) bool { return l.group == group && l.Client == client })
}
