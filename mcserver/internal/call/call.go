// Package call serves chat and prearranged group calls (TS 24.379 10.1), as both the
// participating and the controlling function.
//
// A group has at most one call in each service. A call is a list of legs, one for each
// client, and each leg has a SIP session and its media streams. Calls live in one node's
// memory. The transaction that admits a caller reserves its leg, so that the limits are
// exact, and the commit confirms it. Afterwards the call follows committed changes of
// policy, affiliation and emergency state. In a cluster a record shows it to the other nodes.
package call

import (
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/media"
	"mcxd/mcserver/internal/delivery"
	"mcxd/mcserver/internal/emergency"
	"mcxd/mcserver/internal/location"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/tables"
	"mcxd/mcserver/internal/userrecord"
	"mcxd/sip"
)

// Options is what Calls needs.
type Options struct {
	Tables      *tables.Tables
	SIP         *sip.Server
	Decoder     *request.Decoder
	Records     *userrecord.Records
	Location    *location.Tracker
	Emergencies *emergency.Emergencies
	Notices     *delivery.Notices
	Outbox      *outbound.Outbox
	Media       media.Config
	Log         zerolog.Logger
}

// Calls holds the calls that are going on.
type Calls struct {
	options Options
	db      *tables.Tables
	relay   *media.Relay

	// mu guards every call and leg. It may be locked inside a transaction or a View,
	// so the store must never be entered while it is held.
	mu      sync.Mutex
	byGroup map[tables.Topic]*call
	byID    map[model.CallID]*call
	byUser  map[model.UserKey][]*leg
	cluster cluster
}

// New returns a Calls. In a cluster it loads the records of the other nodes' calls.
func New(options Options) (*Calls, error) {
	cs := &Calls{
		options: options, db: options.Tables, relay: media.NewRelay(options.Media),
		byGroup: map[tables.Topic]*call{}, byID: map[model.CallID]*call{}, byUser: map[model.UserKey][]*leg{},
	}
	return cs, cs.loadRecords()
}

// Describe returns the SDP of the group's call.
func (cs *Calls) Describe(svc service.ID, group ident.Group) (sdp string, ongoing bool) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	t := tables.TopicOf(svc, group)
	if c := cs.byGroup[t]; c != nil {
		return c.description, c.ongoing()
	}
	if record := cs.cluster.onOtherNodes[t]; record != nil {
		return record.Description, record.Description != ""
	}
	return "", false
}

// Includes reports whether a client is in the group's call, or is being invited to it.
// Its leg then makes sure that it learns the group's emergency state.
func (cs *Calls) Includes(svc service.ID, group ident.Group, user ident.User, client ident.Client) bool {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	t := tables.TopicOf(svc, group)
	if c := cs.byGroup[t]; c != nil {
		return c.hasClient(participant{user, client})
	}
	return slices.ContainsFunc(cs.cluster.legsByUser[model.Scope(svc, user)], func(l remoteLeg) bool {
		return l.group == t && l.Client == client
	})
}

// atCallLimit reports whether a user is in N6 calls besides the group's. An invitation
// that the user has not accepted does not count.
func (cs *Calls) atCallLimit(profile *policy.Profile, group tables.Topic) bool {
	others, key := map[tables.Topic]bool{}, model.Scope(group.Service, profile.User)
	for _, l := range cs.byUser[key] {
		if l.call.topic() != group && !l.ringing() {
			others[l.call.topic()] = true
		}
	}
	for _, l := range cs.cluster.legsByUser[key] {
		if l.group != group && !l.Ringing {
			others[l.group] = true
		}
	}
	return profile.MaxCalls > 0 && len(others) >= profile.MaxCalls
}

// call is the call of one group in one service.
type call struct {
	*Calls
	id          model.CallID
	svc         service.ID
	group       ident.Group
	prearranged bool
	originator  ident.User
	media       *media.Call

	legs []*leg
	// contacted holds the clients that have been invited, or have called in, since they affiliated.
	contacted map[ident.User][]ident.Client
	// required lists the members who must answer before the originator is answered.
	required []ident.User
	// description is set once the first caller is answered. The call is then ongoing.
	description string
	began       time.Time

	settings    policy.CallSettings
	rulesChange time.Time // when a rule of the group starts or ceases to be valid, if ever
	timer       *time.Timer
}

// participant is one client of a user.
type participant struct {
	user   ident.User
	client ident.Client
}

// open adds a call. The caller must give it a leg, or end it.
func (cs *Calls) open(by rules.Requester, streams *media.Call) *call {
	c := &call{
		Calls: cs, id: model.NewCallID(), svc: by.Service, group: by.Group.ID, originator: by.User, media: streams,
		prearranged: by.Group.Settings[by.Service].Prearranged, contacted: map[ident.User][]ident.Client{},
	}
	cs.byGroup[c.topic()], cs.byID[c.id] = c, c
	c.setLimits(by.Group, time.Now())
	return c
}

// topic returns the group's topic, which is also the call's key.
func (c *call) topic() tables.Topic { return tables.TopicOf(c.svc, c.group) }

func (c *call) participantsChanged() { c.db.Changes.Wake(tables.TopicOf(c.svc, c.id)) }

func (c *call) over() bool { return c.byID[c.id] != c }

func (c *call) ongoing() bool { return c.description != "" }

// contact returns the session identity (TS 24.379 4.5).
func (c *call) contact() sip.Contact {
	return sip.Contact{User: string(c.id), Params: ";isfocus;" + c.svc.Names().FeatureTag + ";" + outbound.ICSITag(c.svc)}
}

func (c *call) legsOf(user ident.User) []*leg {
	return slices.DeleteFunc(slices.Clone(c.byUser[model.Scope(c.svc, user)]), func(l *leg) bool { return l.call != c })
}

func (c *call) hasLeg(user ident.User, match func(*leg) bool) bool {
	return slices.ContainsFunc(c.byUser[model.Scope(c.svc, user)], func(l *leg) bool { return l.call == c && match(l) })
}

func (c *call) hasClient(p participant) bool {
	return c.hasLeg(p.user, func(l *leg) bool { return l.client == p.client })
}

func (c *call) hasContacted(p participant) bool {
	return slices.Contains(c.contacted[p.user], p.client)
}

func (c *call) full() bool {
	return c.settings.MaxParticipants > 0 && len(c.legs) >= c.settings.MaxParticipants
}

// reserve adds a leg that has no session yet.
func (c *call) reserve(p participant, g *model.Group) *leg {
	l, key := &leg{call: c, participant: p, receiveOnly: g.ReceivesOnly(p.user)}, model.Scope(c.svc, p.user)
	c.legs, c.byUser[key] = append(c.legs, l), append(c.byUser[key], l)
	if c.markDirty(c.topic()); !c.hasContacted(p) {
		c.contacted[p.user] = append(c.contacted[p.user], p.client)
	}
	return l
}

// remove takes a leg out of the call, and ends its session if it has one.
func (c *call) remove(l *leg, cause string) {
	if l.stage == left {
		return
	}
	if c.markDirty(c.topic()); l.stage == connected {
		c.participantsChanged()
	}
	if l.stage = left; l.session != nil {
		l.session.End(cause)
		c.log(l.user, cause, "left a call")
	}
	is, key := func(other *leg) bool { return other == l }, model.Scope(c.svc, l.user)
	c.legs = slices.DeleteFunc(c.legs, is)
	if c.byUser[key] = slices.DeleteFunc(c.byUser[key], is); len(c.byUser[key]) == 0 {
		delete(c.byUser, key)
	}
}

// leave removes a leg, and ends the call if it cannot continue without it.
func (c *call) leave(l *leg, cause string) {
	if l.stage == left {
		return
	}
	wasOriginator := l.stage == waiting // without it, the call could go ahead without the required members
	switch c.remove(l, cause); {
	case wasOriginator:
		c.end("the originator has left: " + cause)
	case len(c.legs) == 0:
		c.end("everybody has left")
	case c.legs[0].stage == waiting:
		c.answerIfReady()
	case c.prearranged && len(c.legs) == 1:
		c.end("everybody else has left") // TS 24.379 6.3.8.1
	}
}

// begin makes the call ongoing.
func (c *call) begin(first *leg) {
	c.description, c.began = c.media.Describe(first.invite.Peer().Local), time.Now()
	c.log(c.originator, "", "a call began")
	c.db.Changes.Wake(c.topic())
	c.setTimer(0) // runTimers could end the call here, while its caller is still being answered
}

func (c *call) end(cause string) {
	if c.over() {
		return
	}
	delete(c.byGroup, c.topic())
	delete(c.byID, c.id)
	c.markDirty(c.topic())
	for _, l := range slices.Backward(slices.Clone(c.legs)) {
		c.remove(l, cause)
	}
	if c.stopTimer(); c.ongoing() {
		c.log("", cause, "a call ended")
		c.db.Changes.Wake(c.topic())
	}
}

func (c *call) log(user ident.User, reason, message string) {
	line := c.options.Log.Info().Stringer("service", c.svc).Str("group", string(c.group))
	if user != "" {
		line.Str("user", string(user))
	}
	if reason != "" {
		line.Str("reason", reason)
	}
	line.Msg(message)
}
