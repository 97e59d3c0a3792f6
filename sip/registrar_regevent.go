package sip

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"mcxd/internal/lib/backoff"
	"mcxd/internal/mc/ident"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// regSubscription is the lifetime that we ask for, in seconds, as a UE does (TS 24.229 5.1.1.3).
const regSubscription = 600000

// These are in T1.
const (
	// confirmTimeout is how long an unconfirmed binding waits for the S-CSCF to confirm it.
	confirmTimeout = 10
	// refreshTimeout is how long we wait for a refresh to bring a NOTIFY. Kamailio 5.6 sends one only in
	// a new dialog.
	refreshTimeout = 2
	// expiryGrace lets the third-party REGISTER for a refresh at the last moment arrive.
	expiryGrace = 4
	// longestRegRetry is the longest pause between two attempts to subscribe: ten minutes.
	longestRegRetry = 1200
)

// regStatus is what the reg event has shown of a third-party binding. The values are stored.
type regStatus uint8

const (
	regUnreported  regStatus = iota
	regConfirmed             // a NOTIFY has listed it as active
	regUnconfirmed           // since then, a REGISTER that may have been only a query has reported its end
)

// regEvents keeps a subscription to the reg event (RFC 3680, TS 24.229 5.7.1.1) for each address of record
// that has a third-party binding. The methods of a nil one do nothing.
type regEvents struct {
	server *Server

	mu      sync.Mutex
	started bool
	watches map[ident.URI]*regWatch
	cores   map[netip.Addr]*scscf
}

// scscf is one trusted address. Its SUBSCRIBEs wait in a queue of their own.
type scscf struct {
	hop *nextHop
	// wantsUser says that it last accepted a SUBSCRIBE that asserted the user. TS 24.229 5.4.2.1.1 lets an
	// application server subscribe in its own name, but Kamailio accepts only the user's identities.
	wantsUser atomic.Bool
}

// regWatch is the subscription for one address of record.
type regWatch struct {
	server *Server
	uri    ident.URI
	core   *scscf
	sub    *Subscriber
	// latest is the committed record. known is the record as it was before the S-CSCF can have written
	// its next NOTIFY, which says nothing reliable about a binding that has been refreshed since.
	latest, known atomic.Pointer[addressOfRecord]
	// settled is what known was for the last NOTIFY, so the lifetimes of its bindings are the S-CSCF's own.
	settled atomic.Pointer[addressOfRecord]
	// overstates says that the S-CSCF grants less than its REGISTER says. Kamailio does, and sends no NOTIFY
	// for a refresh, nor always for an expiry.
	overstates atomic.Bool
	checking   atomic.Bool // check has asked, and waits for a NOTIFY
	asUser     atomic.Bool // for the current dialog
	refusals   atomic.Int32
	version    uint32 // of the last document; only notified uses it
}

func newRegEvents(s *Server) *regEvents {
	e := &regEvents{server: s, watches: map[ident.URI]*regWatch{}, cores: map[netip.Addr]*scscf{}}
	s.registrar.table.Follow(func(uri ident.URI, _, after *addressOfRecord) { e.follow(uri, after) })
	s.store.FollowLead(func() { e.eachHop((*nextHop).onLeaderChange) })
	return e
}

func (e *regEvents) start() {
	if e == nil {
		return
	}
	e.server.store.View(func(r store.Reader) {
		e.mu.Lock()
		e.started = true
		e.mu.Unlock()
		for uri, record := range e.server.registrar.table.All(r) {
			e.follow(uri, record)
		}
	})
}

func (e *regEvents) close() {
	if e != nil {
		e.mu.Lock()
		e.started = false
		e.mu.Unlock()
		e.eachHop((*nextHop).close)
	}
}

func (e *regEvents) eachHop(do func(*nextHop)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, core := range e.cores {
		do(core.hop)
	}
}

// lastThirdParty returns the most recently refreshed third-party binding, or nil.
func (a *addressOfRecord) lastThirdParty() *binding {
	for i := int(a.size()) - 1; i >= 0; i-- {
		if a.Bindings[i].thirdParty() {
			return &a.Bindings[i]
		}
	}
	return nil
}

// follow starts, moves or ends the subscription for a record that has changed.
func (e *regEvents) follow(uri ident.URI, record *addressOfRecord) {
	e.mu.Lock()
	defer e.mu.Unlock()
	w, b := e.watches[uri], record.lastThirdParty()
	if w != nil && (b == nil || !sameSCSCF(&b.Path, &w.latest.Load().lastThirdParty().Path)) {
		w.sub.Close()
		delete(e.watches, uri)
		w = nil
	}
	switch {
	case b == nil || !e.started:
	case w == nil:
		e.watches[uri] = e.watch(uri, record, b.Path.Flow.Remote.Addr())
	default:
		w.latest.Store(record)
		w.check()
	}
}

// check asks for the state if a binding is unconfirmed, or may last less long than its REGISTER says.
func (w *regWatch) check() {
	unsure := func() bool {
		return slices.ContainsFunc(w.latest.Load().Bindings, func(b binding) bool {
			return b.core().Status == regUnconfirmed || b.thirdParty() && w.overstates.Load() && !w.settled.Load().has(&b)
		})
	}
	if !unsure() || w.checking.Swap(true) {
		return
	}
	w.sub.Renew(nil)
	time.AfterFunc(refreshTimeout*w.server.config.t1, func() {
		if w.checking.Store(false); unsure() {
			w.sub.restart()
		}
	})
}

func sameSCSCF(a, b *transport.Path) bool {
	return slices.Equal(a.Routes, b.Routes) && (len(a.Routes) > 0 || a.Flow.Remote.Addr() == b.Flow.Remote.Addr())
}

// watch starts a subscription. e.mu is held.
func (e *regEvents) watch(uri ident.URI, record *addressOfRecord, at netip.Addr) *regWatch {
	if e.cores[at] == nil {
		e.cores[at] = &scscf{hop: &nextHop{server: e.server, subscribers: map[*Subscriber]struct{}{}, open: true}}
	}
	w := &regWatch{server: e.server, uri: uri, core: e.cores[at]}
	w.latest.Store(record)
	w.sub = &Subscriber{hop: w.core.hop, notifier: w, options: SubscribeOptions{
		Expires: regSubscription, Notified: w.notified, Refused: w.refused, LeaderOnly: true,
	}}
	w.sub.start()
	return w
}

// markUnconfirmed handles a third-party REGISTER that ends every binding, but does not show whether the user
// de-registered or only queried. It reports whether it has left the decision to the reg event.
func (e *regEvents) markUnconfirmed(tx *store.Tx, uri ident.URI) bool {
	if e == nil {
		return false
	}
	bindings := slices.Clone(e.server.registrar.all(tx, uri))
	if !slices.ContainsFunc(bindings, func(b binding) bool { return b.core().Status != regUnreported }) {
		return false
	}
	for i := range bindings {
		if b := &bindings[i]; b.thirdParty() {
			b.setStatus(regUnconfirmed, min(b.Expires, store.Now().Add(confirmTimeout*e.server.config.t1)))
		}
	}
	e.server.registrar.put(tx, uri, bindings)
	return true
}

func (w *regWatch) firstRequest() *outgoingRequest {
	s, record := w.server, w.latest.Load()
	w.known.Store(record)
	b := record.lastThirdParty()
	user, self := b.Path.Target, string(cmp.Or(b.core().ServerName, s.config.Self))
	asserted := self
	// Each refusal changes the identity for the next attempt.
	if w.refusals.Load() == 0 {
		w.asUser.Store(w.core.wantsUser.Load())
	}
	if w.asUser.Load() {
		asserted = user
	}
	return &outgoingRequest{
		method: "SUBSCRIBE", path: &transport.Path{Target: user, Routes: b.Path.Routes}, configuredHop: &b.Path,
		cseq: 1, callID: randomToken() + "@" + s.config.Domain,
		from: "<" + self + ">;tag=" + randomToken() + s.cluster.suffix, to: "<" + user + ">",
		headers: []Header{
			{Name: "P-Asserted-Identity", Value: "<" + asserted + ">"},
			{Name: "Event", Value: "reg"}, {Name: "Accept", Value: regInfoType},
		},
	}
}

func (w *regWatch) authenticate(r *Request) error {
	if !w.server.transport.Trusts(r.flow) {
		return &Refusal{Status: 403, Rule: "identity", Cause: "a reg event is believed only from a --trust address"}
	}
	return nil
}

// retryDelay is 100 ms, and then four times as long each time.
func (w *regWatch) retryDelay(failures int) time.Duration {
	t1 := w.server.config.t1
	return backoff.Policy{First: t1 / 5, Max: longestRegRetry * t1, Jitter: true}.Delay(2 * failures)
}

// refused handles a failure response. An S-CSCF answers 480 for a user who is not registered (TS 24.229
// 5.4.2.1.1), which we believe only of a binding that it has reported before.
func (w *regWatch) refused(response Response) {
	w.asUser.Store(!w.asUser.Load())
	if w.refusals.Add(1) == 2 {
		refusallog.New(w.server.config.Log.Info()).User(string(w.uri)).Method("SUBSCRIBE").Status(response.Status).
			Msg("the IMS core refused a subscription", "reg-event",
				"the S-CSCF will not report when this registration ends: let it accept SUBSCRIBE for the reg event")
	}
	if response.Status != 480 && response.Status != 404 {
		return
	}
	err := w.apply(fmt.Sprintf("the S-CSCF answered the SUBSCRIBE with %d", response.Status),
		func(b *binding, _ []binding) contactReport {
			return contactReport{missing: b.core().Status != regUnreported}
		})
	if err != nil {
		w.server.storeFaults.Error().Err(err).Msg("an ended registration could not be removed")
	}
}

func (w *regWatch) notified(n ReceivedNotify) error {
	w.refusals.Store(0)
	w.core.wantsUser.Store(w.asUser.Load())
	at := slices.IndexFunc(n.Parts, func(p Part) bool { return p.Type == regInfoType && p.Body != "" })
	switch {
	case at < 0 && n.End == NoResource:
		return w.apply("the S-CSCF ended the subscription with noresource", func(*binding, []binding) contactReport {
			return contactReport{missing: true}
		})
	case at < 0 && len(n.Parts) > 0 && strings.TrimSpace(n.Parts[0].Body) != "":
		return Refuse(415, "the body of a reg event must be %s", regInfoType).With("Accept", regInfoType)
	case at < 0:
		return nil
	}
	info, err := readRegInfo(n.Parts[at].Body)
	if err != nil {
		return Refuse(400, "the reginfo body: %v", err)
	}
	if !info.full && !n.First && info.version != w.version+1 { // RFC 3680 5.2
		w.sub.Renew(nil)
	}
	w.version = info.version
	defer w.check()
	return w.apply("the S-CSCF reported its end", func(b *binding, all []binding) contactReport {
		return info.about(w.uri, b, all)
	})
}

// apply ends, shortens or confirms the third-party bindings, as the S-CSCF reports.
func (w *regWatch) apply(cause string, reportOn func(b *binding, all []binding) contactReport) error {
	g, known := w.server.registrar, w.known.Load()
	return w.server.store.Update(func(tx *store.Tx) error {
		before := g.all(tx, w.uri)
		var after []binding
		for _, b := range before {
			if !b.thirdParty() || w.keeps(&b, reportOn(&b, before), known.has(&b)) {
				after = append(after, b)
			}
		}
		if !slices.EqualFunc(before, after, func(a, b binding) bool { return a.Core == b.Core }) {
			g.replace(tx, w.uri, after)
		}
		tx.OnCommit(func() {
			w.settled.Store(known)
			w.known.Store(&addressOfRecord{after})
			if len(after) < len(before) {
				w.server.config.Log.Info().Str("user", string(w.uri)).Str("reason", cause).Msg("registration ended")
			}
		})
		return nil
	})
}

// has reports whether the record has the binding as the same REGISTER left it.
func (a *addressOfRecord) has(b *binding) bool {
	return a != nil && slices.ContainsFunc(a.Bindings, func(old binding) bool {
		return old.ID == b.ID && old.CallID == b.CallID && old.CSeq == b.CSeq
	})
}

// keeps reports whether a binding stays, and updates it. known says that the report is not older than it.
func (w *regWatch) keeps(b *binding, report contactReport, known bool) bool {
	c := report.active
	if c == nil {
		return !report.ended && (!report.missing || !known)
	}
	expires := cmp.Or(b.core().Until, b.Expires)
	if c.expires != nil {
		reported := store.Now().Add(time.Duration(*c.expires)*time.Second + expiryGrace*w.server.config.t1)
		if reported < expires && !c.shortened {
			w.overstates.Store(true)
		}
		if known || c.shortened {
			expires = min(expires, reported)
		}
	}
	// The S-CSCF counts in seconds, so a deadline that differs by less is no reason to write.
	if b.core().Status != regConfirmed || max(expires-b.Expires, b.Expires-expires) > 1000 {
		b.setStatus(regConfirmed, expires)
	}
	return true
}

func (b *binding) setStatus(status regStatus, expires store.Instant) {
	core := b.core()
	core.Token, core.Status, core.Until = b.token(), status, cmp.Or(core.Until, b.Expires)
	b.Core, b.Expires = &core, expires
}
