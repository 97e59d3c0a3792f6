package mcserver

import (
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// conferenceTerms is a subscription to who is in a call (TS 24.379 10.1.3, RFC 4575).
// It is stored, though its call is not: after a restart it is ended.
type conferenceTerms struct {
	Service    service.ID  `cbor:"1,keyasint,omitempty"`
	Subscriber ident.User  `cbor:"2,keyasint"`
	Group      ident.Group `cbor:"3,keyasint"`
	Call       callID      `cbor:"4,keyasint"`
}

func (s *Server) admitConference(r *sip.Request, current *conferenceTerms) (*conferenceTerms, error) {
	if current != nil {
		return current, nil
	}
	q, id, err := s.readAboutCall(r)
	if err != nil {
		return nil, err
	}
	var (
		node   store.NodeID
		hosted bool
	)
	if s.store.View(func(st store.Reader) { node, hosted = s.calls.host(st, topicOf(q.svc, id)) }); hosted {
		return nil, r.PassTo(node)
	}
	t := &conferenceTerms{Service: q.svc, Group: id, Call: callIDIn(r)}
	s.calls.mu.Lock()
	if c := s.calls.byGroup[topicOf(q.svc, id)]; c != nil && t.Call == "" {
		t.Call = c.id
	}
	s.calls.mu.Unlock()
	s.store.View(func(st store.Reader) {
		var caller standing
		if caller, err = s.activeCaller(st, q); err != nil {
			return
		}
		t.Subscriber = caller.user
		if _, v := s.roster(st, t); v.rule == ruleNoCall {
			err = noSuchCall.because(caller.user, v)
		} else if v.rule != "" {
			err = mayNotWatchCall.because(caller.user, v)
		}
	})
	return t, err
}

// roster lists the participants, or objects to showing them to the subscriber.
func (s *Server) roster(r store.Reader, t *conferenceTerms) (present []sipbody.Participant, v verdict) {
	s.calls.mu.Lock()
	defer s.calls.mu.Unlock()
	c, g := s.calls.byID[t.Call], s.groupOf(r, t.Service, t.Group)
	switch {
	case c == nil || g == nil:
		return nil, hasEnded(t.Group)
	case !c.hasLeg(t.Subscriber, func(*leg) bool { return true }):
		return nil, objection(t.Group, ruleNoRight, "%s is not in the call", t.Subscriber)
	case !g.allows(policy.GetConferenceState, t.Subscriber, time.Now()):
		return nil, lacksAction(t.Group, t.Subscriber, onNetwork(t.Service, "allow-conference-state"))
	}
	for _, l := range c.legs {
		if l.connected() {
			present = append(present, sipbody.Participant{User: l.user, Client: l.client})
		}
	}
	return present, verdict{}
}

// conferenceWatcher sends the full state at each change.
type conferenceWatcher struct {
	server   *Server
	terms    *conferenceTerms
	listener *listener
	sent     []sipbody.Participant
	version  uint32
}

func (s *Server) watchConference(t *conferenceTerms, wake func()) sip.Watcher {
	return &conferenceWatcher{server: s, terms: t, listener: s.listen(wake, rosterTopic(t.Service, t.Call), topicOf(t.Service, t.Group))}
}

func (w *conferenceWatcher) Next(full bool) (sip.Notification, bool) {
	var (
		t       = w.terms
		present []sipbody.Participant
		v       verdict
	)
	switch w.server.store.View(func(r store.Reader) { present, v = w.server.roster(r, t) }); {
	case v.rule == ruleNoCall:
		return sip.Notification{End: sip.NoResource, Cause: "the call has ended"}, true
	case v.rule != "":
		return ending(v, "")
	case !full && slices.Equal(present, w.sent):
		return sip.Notification{}, false
	}
	w.sent = present
	w.version++
	return sip.Notification{
		Body:   sipbody.RenderConference(t.Group, w.version, present),
		Beside: []sip.Part{infoPart(sipbody.Info{Service: t.Service, RequestURI: ident.URI(t.Subscriber), CallingGroup: t.Group})},
	}, true
}

func (w *conferenceWatcher) Close() { w.server.unlisten(w.listener) }
