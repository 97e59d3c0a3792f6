package mcserver

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/sip"
)

// fetchPatience is how long a fetch waits for a partner, and with it the later
// requests of the same device.
const fetchPatience = 2 * time.Second

// admitPeer gives the same terms whenever a server asks for the same thing, by
// which the dialogs that it has forgotten are found.
func (s *Server) admitPeer(q *request, kind watched) (t *terms, err error) {
	peer := q.Remote()
	if kind != userAffiliations || q.info.RequestType != "" {
		return nil, notWithPartner.because(q.info.CallingUser, objection("", rulePartner, "%s can subscribe only to affiliations and dynamic data", peer))
	}
	t = &terms{Kind: groupData, Service: q.svc, Target: q.info.RequestURI, GMS: peer.Role == peering.GMS}
	if !t.GMS {
		if s.store.View(func(r store.Reader) { err = s.identifyAtPartner(r, q, t) }); err != nil {
			return nil, err
		}
	}
	if err := t.applyFilter(q.Request); err != nil {
		return nil, err
	}
	if t.Kind == groupData {
		if err := checkForever(q.Request); err != nil {
			return nil, err
		}
		if !t.GMS && t.ownTuple() {
			t.Kind = visitorTuple
		}
	}
	var v verdict
	if s.store.View(func(r store.Reader) { v = s.mayWatch(r, t, time.Now()) }); v.rule != "" {
		return nil, refusalFor(t.Subscriber, v)
	}
	return t, nil
}

func (s *Server) identifyAtPartner(r store.Reader, q *request, t *terms) (err error) {
	t.Partner = q.Remote().Domain
	if s.policy.Profile(r, t.Service, ident.User(t.Target)) != nil {
		t.Kind = userAffiliations
	}
	t.Subscriber, err = s.partnerUser(r, q)
	return err
}

// partnerMayWatch is mayWatch for a partner's user. Its own server has checked
// the right to see other users' affiliations.
func (s *Server) partnerMayWatch(r store.Reader, t *terms, now time.Time) verdict {
	id, subscriber := ident.Group(t.Target), s.standingOf(r, t.Service, t.Subscriber)
	switch {
	case subscriber.home == nil:
		return objection(id, rulePartner, "%s is no user of a partner system", t.Subscriber)
	case t.Kind == visitorTuple:
		return subscriber.mayVisit(id)
	case t.Kind == userAffiliations:
		if s.policy.Profile(r, t.Service, ident.User(t.Target)) == nil {
			return objection("", ruleNoProfile, "%s is no user of %s", t.Target, t.Service.Names().Title)
		}
		return verdict{}
	case s.ownerOf(r, id) != nil:
		return noSuchGroup(id)
	}
	g := s.groupOf(r, t.Service, id)
	if g != nil && g.Services[t.Service] && slices.ContainsFunc(g.listings(), func(c *policy.Group) bool { return !c.PermitsPartner(t.Service, t.Partner) }) {
		return notPermitted(id, t.Partner)
	}
	return mayWatchGroup(g, t, now)
}

// confinedTo gives the only domain whose users a subscriber may see, or "" for all.
func (s *Server) confinedTo(t *terms) string {
	if peer := s.config.Peers.Partner(t.Partner); peer != nil && peer.ShareMembers {
		return ""
	}
	return t.Partner
}

// confine leaves out of dynamic data the users of other domains, beside the members.
func confine(data *policy.GroupData, domain string) {
	foreign := func(user ident.User) bool { return user.Domain() != domain }
	data.Alerts = slices.DeleteFunc(data.Alerts, foreign)
	if foreign(data.Emergency.ModifiedBy) {
		data.Emergency.ModifiedBy = ""
	}
	if data.Regroup != nil && foreign(data.Regroup.Requestor) {
		data.Regroup.Requestor = ""
	}
}

// locateTarget makes a subscription to a partner's group or user a relayed one,
// and refuses one to a domain that nobody has.
func (s *Server) locateTarget(r store.Reader, t *terms) error {
	id := ident.Group(t.Target)
	switch {
	case t.Kind == userSettings || t.Kind == aliasUsers || s.policy.Profile(r, t.Service, ident.User(id)) != nil:
	case s.ownerOf(r, id) != nil && t.Kind == userAliases:
		return notWithPartner.because(t.Subscriber, objection("", rulePartner, "functional aliases do not cross systems"))
	case s.ownerOf(r, id) != nil:
		t.Kind = atPartner
	case t.Kind == userAffiliations:
		if v := s.strange(r, t.Service, t.Subscriber, t.Target); v.rule != "" {
			return noOwner.because(t.Subscriber, v)
		}
	}
	return nil
}

// mayRelay goes by the profile, since only the partner knows which of its IDs are groups.
func (s *Server) mayRelay(r store.Reader, t *terms, profile *policy.Profile) verdict {
	id := ident.Group(t.Target)
	switch {
	case s.ownerOf(r, id) == nil:
		return objection(id, ruleNoGroup, "%s is no longer a partner's", id)
	case listsGroup(profile, id), profile.Has(policy.ReadOthersAffiliations), len(s.users.Get(r, scope(t.Service, t.Subscriber)).clientsIn(id)) > 0:
		return verdict{}
	}
	return objection(id, ruleNotInProfile, "the user profile of %s neither lists %s nor has <allow-request-affiliated-groups>", t.Subscriber, id)
}

// relay is our subscription at a partner for one user (TS 24.379 9.2.2.2.10, 9.2.2.2.16).
type relay struct {
	subscriber *sip.Subscriber

	mu      sync.Mutex
	latest  sip.Notification
	refusal sip.Response // if that is what ended it
}

// startRelay calls wake whenever there is something new. It must not block.
func (s *Server) startRelay(peer *peering.Peer, t *terms, wake func()) *relay {
	l := &relay{}
	o := s.toPartner(peer, sipbody.Info{Service: t.Service, RequestURI: t.Target, CallingUser: t.Subscriber})
	if len(t.Tuples) > 0 || t.Items != 0 {
		o.Parts = append(o.Parts, sip.Part{Type: sipbody.FilterType, Body: sipbody.Filter{Tuples: t.Tuples, Items: t.Items}.Render(t.Service)})
	}
	set := func(note sip.Notification, refusal sip.Response) {
		l.mu.Lock()
		if l.latest.End == "" {
			l.latest, l.refusal = note, refusal
		}
		l.mu.Unlock()
		wake()
	}
	interest := presenceAt(o)
	interest.Notified = func(n sip.Notice) error {
		note := sip.Notification{Body: strings.Clone(sipbody.ForRelay(presenceIn(n)))}
		if n.End == sip.Rejected || n.End == sip.NoResource {
			note.End, note.Cause = n.End, peer.String()+" has ended it: "+cmp.Or(warningText(n.Cause), string(n.End))
		}
		if note.End != "" || note.Body != "" {
			set(note, sip.Response{Status: 403})
		}
		return nil
	}
	interest.Refused = func(response sip.Response) {
		if !passing(response.Status) {
			set(sip.Notification{End: sip.Rejected, Cause: answerOf(peer, response)}, response)
		}
	}
	l.subscriber = s.config.SIP.Subscribe(interest)
	return l
}

func (l *relay) state() (sip.Notification, sip.Response) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.latest, l.refusal
}

// fetchAtPartner gets the document for a SUBSCRIBE with Expires 0, whose only
// NOTIFY follows the 200 at once.
func (s *Server) fetchAtPartner(t *terms) error {
	peer, news := s.config.Peers.Partner(t.Target.Domain()), make(chan struct{}, 1)
	if s.config.Peers.Down(peer, peer.PSI.Services[t.Service]) {
		return unavailable.because(t.Subscriber, objection(ident.Group(t.Target), rulePartnerSilent, "%s is down", peer))
	}
	l := s.startRelay(peer, t, sync.OnceFunc(func() { close(news) }))
	defer l.subscriber.Close()
	select {
	case <-news:
	case <-time.After(fetchPatience):
		return unavailable.because(t.Subscriber, objection(ident.Group(t.Target), rulePartnerSilent, "%s has not answered within %s", peer, fetchPatience))
	}
	note, refusal := l.state()
	if t.Fetched = note.Body; note.End != "" {
		return relayed(refusal).because(t.Subscriber, objection(ident.Group(t.Target), rulePartnerRefused, "%s", note.Cause))
	}
	return nil
}

// relayWatcher passes a partner's documents on. Until the first has come its NOTIFY has no body.
type relayWatcher struct {
	watching
	relay *relay
	sent  string
}

func (w *relayWatcher) Next(full bool) (sip.Notification, bool) {
	if _, v := w.target(); v.rule != "" {
		return ending(v, "")
	}
	if w.terms.Fetched != "" {
		return ifChanged(&w.sent, w.terms.Fetched, full)
	}
	if w.relay == nil {
		w.relay = w.server.startRelay(w.server.config.Peers.Partner(w.terms.Target.Domain()), w.terms, w.listener.wake)
	}
	note, _ := w.relay.state()
	if note.End != "" {
		return note, true
	}
	return ifChanged(&w.sent, note.Body, full)
}

func (w *relayWatcher) Close() {
	if w.relay != nil {
		w.relay.subscriber.Close()
	}
	w.watching.Close()
}
