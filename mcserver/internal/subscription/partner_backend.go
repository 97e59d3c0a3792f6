package subscription

import (
	"strings"
	"sync"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/sip"
)

// fetchTimeout is how long a fetch waits for a partner. The client's later requests wait behind it.
const fetchTimeout = 2 * time.Second

// backEnd is our subscription at a partner on behalf of one user (TS 24.379 9.2.2.2.10, 9.2.2.2.16).
type backEnd struct {
	subscriber *sip.Subscriber

	mu      sync.Mutex
	latest  sip.Notification
	refusal sip.Response // if that is what ended it
}

// subscribeAtPartner calls wake, which must not block, whenever the partner sends something new.
func (n *Notifier) subscribeAtPartner(p *Params, wake func()) *backEnd {
	b, peer := &backEnd{}, n.db.Peers.Partner(p.Target.Domain())
	o := n.partners.Request(peer, sipbody.Info{Service: p.Service, RequestURI: p.Target, CallingUser: p.Subscriber})
	if len(p.Tuples) > 0 || p.Items != 0 {
		filter := sipbody.Filter{Tuples: p.Tuples, Items: p.Items}
		o.Parts = append(o.Parts, sip.Part{Type: sipbody.FilterType, Body: filter.Render(p.Service)})
	}
	set := func(latest sip.Notification, refusal sip.Response) {
		b.mu.Lock()
		if b.latest.End == "" {
			b.latest, b.refusal = latest, refusal
		}
		b.mu.Unlock()
		wake()
	}
	b.subscriber = n.partners.SubscribePresence(o, outbound.PresenceEvents{
		Notified: func(body string, end sip.EndReason, cause string) error {
			latest := sip.Notification{Body: strings.Clone(sipbody.ForRelay(body)), End: end}
			if end != "" {
				latest.Cause = peer.String() + " has ended it: " + cause
			}
			if end != "" || latest.Body != "" {
				set(latest, sip.Response{Status: 403})
			}
			return nil
		},
		Refused: func(response sip.Response) {
			set(sip.Notification{End: sip.Rejected, Cause: outbound.DescribeFailure(peer, response)}, response)
		},
	})
	return b
}

func (b *backEnd) state() (sip.Notification, sip.Response) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.latest, b.refusal
}

// fetchAtPartner gets the document for a SUBSCRIBE with Expires: 0, whose only NOTIFY follows the 200 at once.
func (n *Notifier) fetchAtPartner(p *Params) error {
	peer, id, answered := n.db.Peers.Partner(p.Target.Domain()), ident.Group(p.Target), make(chan struct{})
	if n.db.Peers.Down(peer, peer.PSI.Services[p.Service]) {
		return refuse.Unavailable.Because(p.Subscriber, refuse.New(id, refuse.RulePartnerUnreachable, "%s is down", peer))
	}
	b := n.subscribeAtPartner(p, sync.OnceFunc(func() { close(answered) }))
	defer b.subscriber.Close()
	select {
	case <-answered:
	case <-time.After(fetchTimeout):
		return refuse.Unavailable.Because(p.Subscriber,
			refuse.New(id, refuse.RulePartnerUnreachable, "%s has not answered within %s", peer, fetchTimeout))
	}
	latest, refusal := b.state()
	if p.Fetched = latest.Body; latest.End != "" {
		why := refuse.New(id, refuse.RulePartnerRefused, "%s", latest.Cause)
		return outbound.RelayedWarning(refusal).Because(p.Subscriber, why)
	}
	return nil
}

// backEndWatcher passes a partner's documents on. Until the first has come, its NOTIFY has no body.
type backEndWatcher struct {
	watcher
	backEnd *backEnd
	sent    string
}

func (w *backEndWatcher) Next(full bool) (sip.Notification, bool) {
	if _, why := w.target(); why.Refused() {
		return why.FinalNotify(""), true
	}
	if w.params.Fetched != "" {
		return ifChanged(&w.sent, w.params.Fetched, full)
	}
	if w.backEnd == nil {
		w.backEnd = w.notifier.subscribeAtPartner(w.params, w.listener.Wake)
	}
	latest, _ := w.backEnd.state()
	if latest.End != "" {
		return latest, true
	}
	return ifChanged(&w.sent, latest.Body, full)
}

func (w *backEndWatcher) Close() {
	if w.backEnd != nil {
		w.backEnd.subscriber.Close()
	}
	w.watcher.Close()
}
