package call

import (
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/tables"
	"mcxd/sip"
)

// ConferenceParams is a subscription to the participants of a call. It is stored,
// although its call is not, so after a restart it is ended with a NOTIFY.
type ConferenceParams struct {
	Service    service.ID   `cbor:"1,keyasint,omitempty"`
	Subscriber ident.User   `cbor:"2,keyasint"`
	Group      ident.Group  `cbor:"3,keyasint"`
	Call       model.CallID `cbor:"4,keyasint"`
}

// Conference is the conference event package (TS 24.379 10.1.3, RFC 4575).
func (cs *Calls) Conference() sip.EventPackage[ConferenceParams] {
	return sip.EventPackage[ConferenceParams]{
		Event: "conference", ContentType: sipbody.ConferenceType, Admit: cs.admitConference,
		Watch: func(p *ConferenceParams, wake func()) sip.Watcher {
			l := cs.db.Changes.Listen(wake, tables.TopicOf(p.Service, p.Call), tables.TopicOf(p.Service, p.Group))
			return &conferenceWatcher{calls: cs, params: p, listener: l}
		},
	}
}

func (cs *Calls) admitConference(r *sip.Request, current *ConferenceParams) (*ConferenceParams, error) {
	if current != nil {
		return current, nil
	}
	q, id, err := cs.decode(r)
	if err != nil {
		return nil, err
	}
	var (
		group     = tables.TopicOf(q.Service, id)
		node      store.NodeID
		elsewhere bool
	)
	if cs.db.Store.View(func(st store.Reader) { node, elsewhere = cs.otherNodeWith(st, group) }); elsewhere {
		return nil, r.PassTo(node)
	}
	p := &ConferenceParams{Service: q.Service, Group: id, Call: callIDIn(r)}
	if c := cs.callOf(group); c != nil && p.Call == "" {
		p.Call = c.id
	}
	cs.db.Store.View(func(st store.Reader) {
		var caller rules.UserPolicy
		if caller, err = q.ActiveCaller(st); err != nil {
			return
		}
		p.Subscriber = caller.User
		if _, why := cs.participants(st, p); why.Rule == refuse.RuleNoCall {
			err = refuse.NoSuchCall.Because(caller.User, why)
		} else if why.Refused() {
			err = refuse.MayNotSubscribeToCall.Because(caller.User, why)
		}
	})
	return p, err
}

// participants lists the connected clients, or refuses to show them to the subscriber.
func (cs *Calls) participants(r store.Reader, p *ConferenceParams) (all []sipbody.Participant, why refuse.Reason) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	c, g := cs.byID[p.Call], cs.db.Group(r, p.Service, p.Group)
	switch {
	case c == nil || g == nil:
		return nil, hasEnded(p.Group)
	case !c.hasLeg(p.Subscriber, func(*leg) bool { return true }):
		return nil, refuse.New(p.Group, refuse.RuleNoRight, "%s is not in the call", p.Subscriber)
	case !g.Permits(policy.GetConferenceState, p.Subscriber, time.Now()):
		return nil, refuse.LacksOnNetworkAction(p.Group, p.Subscriber, p.Service, "allow-conference-state")
	}
	for _, l := range c.legs {
		if l.connected() {
			all = append(all, sipbody.Participant{User: l.user, Client: l.client})
		}
	}
	return all, refuse.Reason{}
}

// conferenceWatcher notifies the full state at each change.
type conferenceWatcher struct {
	calls    *Calls
	params   *ConferenceParams
	listener *tables.Listener
	sent     []sipbody.Participant
	version  uint32
}

func (w *conferenceWatcher) Next(full bool) (sip.Notification, bool) {
	var (
		p       = w.params
		current []sipbody.Participant
		why     refuse.Reason
	)
	switch w.calls.db.Store.View(func(r store.Reader) { current, why = w.calls.participants(r, p) }); {
	case why.Rule == refuse.RuleNoCall:
		return sip.Notification{End: sip.NoResource, Cause: "the call has ended"}, true
	case why.Refused():
		return why.FinalNotify(""), true
	case !full && slices.Equal(current, w.sent):
		return sip.Notification{}, false
	}
	w.sent = current
	w.version++
	info := sipbody.Info{Service: p.Service, RequestURI: ident.URI(p.Subscriber), CallingGroup: p.Group}
	return sip.Notification{
		Body: sipbody.RenderConference(p.Group, w.version, current), Beside: []sip.Part{outbound.InfoPart(info)},
	}, true
}

func (w *conferenceWatcher) Close() { w.listener.Close() }
