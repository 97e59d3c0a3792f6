package outbound

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/tables"
	"mcxd/sip"
)

const (
	// PartnerTimeout is how long a user's request waits for a partner's response.
	PartnerTimeout = 5 * time.Second
	// maxInFlight bounds the requests that wait for one partner.
	maxInFlight = 1024
)

// Partners sends requests to partner systems. It waits for their responses on
// goroutines of its own, so that a slow partner holds up no SIP worker.
type Partners struct {
	db     *tables.Tables
	sip    *sip.Server
	outbox *Outbox
	log    zerolog.Logger

	// regroupMessages holds the MESSAGEs that are collecting their users. Only the outbox's goroutine uses it.
	regroupMessages map[regroupMessageKey]*sipbody.Regroup

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu       sync.Mutex
	inFlight map[*peering.Peer]int
}

// NewPartners returns a Partners.
func NewPartners(db *tables.Tables, server *sip.Server, outbox *Outbox, log zerolog.Logger) *Partners {
	p := &Partners{
		db: db, sip: server, outbox: outbox, log: log,
		regroupMessages: map[regroupMessageKey]*sipbody.Regroup{}, inFlight: map[*peering.Peer]int{},
	}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	return p
}

// Close cancels the requests in flight, and waits for their goroutines.
func (p *Partners) Close() {
	p.mu.Lock()
	p.cancel()
	p.mu.Unlock()
	p.workers.Wait()
}

// Go runs work that waits for a partner, with a timeout. It returns a 503 if too much work is waiting already.
func (p *Partners) Go(peer *peering.Peer, timeout time.Duration, work func(context.Context)) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil || p.inFlight[peer] >= maxInFlight {
		return sip.Refuse(503, "%d requests are waiting for %s", maxInFlight, peer)
	}
	p.inFlight[peer]++
	p.workers.Go(func() {
		ctx, cancel := context.WithTimeout(p.ctx, timeout)
		defer cancel()
		work(ctx)
		p.mu.Lock()
		defer p.mu.Unlock()
		p.inFlight[peer]--
	})
	return nil
}

// Request returns a request to the partner's server for the service of info.
func (p *Partners) Request(peer *peering.Peer, info sipbody.Info, more ...sip.Part) sip.Outbound {
	return sip.Outbound{
		To: peer, URI: peer.PSI.Services[info.Service], From: p.db.PSI[info.Service],
		Headers: ServiceHeaders(info.Service), Parts: append([]sip.Part{InfoPart(info)}, more...),
	}
}

// Ask sends a request, and waits for its final response.
func (p *Partners) Ask(ctx context.Context, method string, o sip.Outbound) (sip.Response, error) {
	return p.sip.Ask(ctx, method, o)
}

// Forward sends a user's request on to a partner, and relays the response.
func (p *Partners) Forward(r *sip.Request, user ident.User, o sip.Outbound, timeout time.Duration) error {
	return p.Go(o.To, timeout, func(ctx context.Context) {
		response, err := p.Ask(ctx, r.Method(), o)
		switch {
		case err != nil:
			r.Fail(refuse.Unavailable.Because(user, refuse.New("", refuse.RulePartnerUnreachable, "%v", err)))
		case response.Status/100 == 2:
			r.Respond(relayedSuccess(r, response))
		default:
			why := refuse.New("", refuse.RulePartnerRefused, "%s", DescribeFailure(o.To, response))
			r.Fail(RelayedWarning(response).Because(user, why))
		}
	})
}

// AsPublish adds the headers of a presence PUBLISH that does not expire, or else of one that removes.
func AsPublish(o sip.Outbound, lasting bool) sip.Outbound {
	expires := "0"
	if lasting {
		expires = strconv.FormatUint(sipbody.Forever, 10)
	}
	o.Headers = append(o.Headers,
		sip.Header{Name: "Event", Value: "presence"}, sip.Header{Name: "Expires", Value: expires})
	return o
}

// PresenceEvents receives what happens on a presence subscription at a partner.
type PresenceEvents struct {
	// Notified gets the PIDF body of each NOTIFY, which may be empty. If the partner has ended the
	// subscription for good, end is sip.Rejected or sip.NoResource, and cause is the partner's text.
	Notified func(body string, end sip.EndReason, cause string) error
	// Refused gets a failure response that is not transient.
	Refused func(sip.Response)
	// LeaderOnly keeps the subscription on only one node of a cluster.
	LeaderOnly bool
}

// SubscribePresence keeps a presence subscription at a partner until the subscriber is closed.
func (p *Partners) SubscribePresence(o sip.Outbound, events PresenceEvents) *sip.Subscriber {
	o.Headers = append(o.Headers,
		sip.Header{Name: "Event", Value: "presence"}, sip.Header{Name: "Accept", Value: sipbody.PresenceType})
	return p.sip.Subscribe(sip.SubscribeOptions{
		Outbound: o, Expires: sipbody.Forever, LeaderOnly: events.LeaderOnly,
		Notified: func(n sip.ReceivedNotify) error {
			var body string
			if at := slices.IndexFunc(n.Parts, func(p sip.Part) bool { return p.Type == sipbody.PresenceType }); at >= 0 {
				body = n.Parts[at].Body
			}
			if n.End == sip.Rejected || n.End == sip.NoResource {
				return events.Notified(body, n.End, cmp.Or(warningText(n.Cause), string(n.End)))
			}
			return events.Notified(body, "", "")
		},
		Refused: func(response sip.Response) {
			if !IsTransient(response.Status) {
				events.Refused(response)
			}
		},
	})
}

type regroupMessageKey struct {
	peer   *peering.Peer
	svc    service.ID
	id     ident.Group
	remove bool
}

// SendRegroup adds a partner's user to the MESSAGE that announces a regroup to the
// user's serving server (TS 24.379 16.2.4.1). One transaction's users share a MESSAGE.
func (p *Partners) SendRegroup(tx *store.Tx, info sipbody.Info, body *sipbody.Regroup) {
	user := ident.User(info.RequestURI)
	key := regroupMessageKey{p.db.Peers.Partner(user.Domain()), info.Service, body.ID, body.Remove}
	if key.peer == nil {
		return
	}
	info.RequestURI = ident.URI(body.ID)
	p.outbox.After(tx, func() {
		if p.regroupMessages[key] == nil {
			p.regroupMessages[key] = new(*body)
			p.outbox.Add(func() { p.flushRegroup(key, info) }) // behind the rest of this transaction's users
		}
		p.regroupMessages[key].Users = append(p.regroupMessages[key].Users, user)
	})
}

func (p *Partners) flushRegroup(key regroupMessageKey, info sipbody.Info) {
	body := p.regroupMessages[key]
	delete(p.regroupMessages, key)
	body.Users = slices.Compact(body.Users)
	logFailure := func(status int, err error) {
		if err != nil || status >= 300 {
			p.log.Info().Str("group", string(key.id)).Int("status", status).AnErr("reason", err).
				Msgf("the regroup notice was not taken by %s", key.peer)
		}
	}
	logFailure(0, p.Go(key.peer, PartnerTimeout, func(ctx context.Context) {
		response, err := p.Ask(ctx, "MESSAGE", p.Request(key.peer, info, RegroupPart(key.svc, body)))
		logFailure(response.Status, err)
	}))
}
