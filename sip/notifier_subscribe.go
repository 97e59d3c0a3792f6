package sip

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

const (
	defaultSubscription = 3600 // seconds
	// maxSubscription is the longest lifetime that is granted, 24 days. Some
	// clients hold the milliseconds in 32 bits, and loop on anything longer.
	maxSubscription = 2147483
)

// EventPackage is an event package (RFC 6665 5) whose subscriptions have parameters of type T: what is
// watched, and for whom. The parameters are stored with the dialog as CBOR, so T's fields need
// `cbor:"N,keyasint"` tags that never change.
type EventPackage[T any] struct {
	Event       string // in lower case
	ContentType string // of its notifications, in lower case
	// Admit reads an authenticated SUBSCRIBE and returns its parameters, or a *Refusal. For a refresh,
	// current holds the parameters so far, which Admit may return but not change. It is not called to
	// unsubscribe. It runs outside any transaction, so the Watcher must check the subscriber's rights
	// again.
	Admit func(r *Request, current *T) (*T, error)
	// Watch starts to watch the resource that the parameters name. It and the Watcher may use Store.View
	// but must not block. wake asks for a call of Next; it does not block or use the store, and may be
	// called at any time, also after Close.
	Watch func(params *T, wake func()) Watcher
}

// Watcher renders the state of one subscription. Its methods are never called concurrently.
type Watcher interface {
	// Next returns what to send now, or false if the subscriber is up to date. When full is true, as it
	// always is for the first call, it must return the full state. It is called again only after that
	// NOTIFY has been answered.
	Next(full bool) (Notification, bool)
	Close()
}

// Notification is the content of a NOTIFY.
type Notification struct {
	Body string
	// Beside are bodies of other types, which go before Body in a multipart.
	Beside []Part
	End    EndReason // if set, this NOTIFY ends the subscription
	// Cause says why it ends, for the log and a Warning header.
	Cause string
	// Undelivered, if not nil, is called before the next Next if this NOTIFY failed.
	Undelivered func()
}

// EndReason is a reason code of Subscription-State (RFC 6665 4.1.3).
type EndReason string

// The reasons for which a Watcher ends a subscription.
const (
	Rejected   EndReason = "rejected"   // the subscriber has lost the right
	NoResource EndReason = "noresource" // what it watches has ceased to exist

	timedOut  EndReason = "timeout"
	probation EndReason = "probation"
)

// eventPackage is an EventPackage whose parameters are in their stored form.
type eventPackage struct {
	event, contentType string
	admit              func(r *Request, current []byte) ([]byte, error)
	watch              func(params []byte, wake func()) (Watcher, error)
}

// HandleSubscribe serves SUBSCRIBE for an event package. Call it before Start.
func HandleSubscribe[T any](s *Server, p EventPackage[T]) {
	s.routes[route{"SUBSCRIBE", p.Event}] = s.notifier.serve
	s.notifier.packages[p.Event] = &eventPackage{
		event: p.Event, contentType: p.ContentType,
		admit: func(r *Request, stored []byte) ([]byte, error) {
			var current *T
			if stored != nil {
				current = new(T)
				if err := store.Decode(stored, current); err != nil {
					return nil, err
				}
			}
			params, err := p.Admit(r, current)
			if err != nil {
				return nil, err
			}
			return store.Encode(params)
		},
		watch: func(stored []byte, wake func()) (Watcher, error) {
			params := new(T)
			if err := store.Decode(stored, params); err != nil {
				return nil, fmt.Errorf("the stored terms of a %s subscription: %w", p.Event, err)
			}
			return p.Watch(params, wake), nil
		},
	}
}

// dialogKey is our tag, which is unique. A dialog has one subscription.
type dialogKey string

// subscription is a stored dialog.
type subscription struct {
	Subscriber Identity       `cbor:"1,keyasint"`
	Event      string         `cbor:"2,keyasint"`
	EventID    string         `cbor:"3,keyasint,omitempty"`
	Params     []byte         `cbor:"4,keyasint"`
	CallID     string         `cbor:"5,keyasint"`
	Remote     string         `cbor:"6,keyasint"` // the From header of the SUBSCRIBE
	Local      string         `cbor:"7,keyasint"` // its To header, with our tag
	Path       transport.Path `cbor:"8,keyasint"`
	Origin     string         `cbor:"9,keyasint"` // of the last SUBSCRIBE
	RemoteCSeq uint32         `cbor:"10,keyasint"`
	// CSeqLimit is the highest CSeq that a NOTIFY may have before this is raised.
	// Reserving them in blocks lets a NOTIFY cost no write.
	CSeqLimit uint32 `cbor:"11,keyasint"`
	// Expires is 0 from the end of the subscription until its last NOTIFY is sent.
	Expires store.Instant `cbor:"12,keyasint,omitempty"`
	// Requests counts the SUBSCRIBEs, each of which must be followed by a NOTIFY with the full state.
	Requests uint32 `cbor:"13,keyasint"`
	// Owner is the node that sends the NOTIFYs.
	Owner store.NodeID `cbor:"14,keyasint,omitempty"`

	unsent bool // it was made in this process, so its owner may start at the first CSeq
}

const cseqBlock = 1024

// serve handles a SUBSCRIBE (RFC 6665 4.2.1).
func (n *notifier) serve(r *Request) error {
	pkg := n.packages[r.event()]
	lifetime, stated := r.Expires()
	if !stated {
		lifetime = defaultSubscription
	}
	lifetime = min(lifetime, maxSubscription)
	if tag := r.to.Params.Get("tag"); tag != "" {
		return n.refresh(r, pkg, dialogKey(tag), lifetime)
	}
	if err := n.server.authenticate(r); err != nil {
		return err
	}
	sub, err := newSubscription(r, pkg)
	if err != nil {
		return err
	}
	defer n.quota.hold(n.quota.pending, r.sender.account())()
	return r.Commit(func(tx *store.Tx) (Response, error) {
		makeRoom := n.makeRoom
		if r.sender.Server {
			makeRoom = n.makeRoomForPeer
		}
		if err := makeRoom(tx, &sub); err != nil {
			return Response{}, err
		}
		sub.Owner, sub.unsent = n.server.store.Node(), true
		response := n.grant(tx, r, dialogKey(r.tag()), sub, lifetime)
		response.Headers = append(response.Headers, recordRoutes(&sub.Path)...)
		return response, nil
	})
}

func newSubscription(r *Request, pkg *eventPackage) (subscription, error) {
	sub := subscription{
		Subscriber: r.sender, Event: pkg.event, EventID: strings.Clone(r.EventParam("id")),
		CallID: strings.Clone(r.callID),
		Remote: strings.Clone(r.Header("From")), Local: r.Header("To") + ";tag=" + r.tag(), CSeqLimit: cseqBlock,
	}
	switch {
	case sub.EventID != "" && !sipmsg.IsToken(sub.EventID):
		return sub, Refuse(400, "the id parameter of Event is not a token")
	case len(sub.EventID) > maxIdentifier:
		return sub, Refuse(403, "the id parameter of Event is longer than %d bytes", maxIdentifier)
	}
	var err error
	if sub.Path, err = firstPath(r); err != nil {
		return sub, err
	}
	if !accepts(r, pkg.contentType) {
		return sub, Refuse(406, "the Accept header does not list %s", pkg.contentType).With("Accept", pkg.contentType)
	}
	sub.Params, err = pkg.admit(r, nil)
	return sub, err
}

func accepts(r *Request, contentType string) bool {
	ranges := r.List("Accept")
	return len(ranges) == 0 || slices.ContainsFunc(ranges, func(value string) bool {
		mediaRange, _ := sipmsg.ParseMediaType(value)
		main, anySubtype := strings.CutSuffix(mediaRange, "*")
		return mediaRange == contentType || anySubtype && (main == "*/" || strings.HasPrefix(contentType, main))
	})
}

// grant stores a subscription with a new lifetime, and returns the 200.
func (n *notifier) grant(tx *store.Tx, r *Request, key dialogKey, sub subscription, lifetime uint32) Response {
	sub.Origin, sub.RemoteCSeq, sub.Requests, sub.Expires = r.origin(), r.cseq, sub.Requests+1, 0
	sub.Path.Secure = sub.Path.Secure || r.secure()
	if lifetime > 0 {
		sub.Expires = store.Now().Add(time.Duration(lifetime) * time.Second)
	}
	n.table.Put(tx, dialogKey(strings.Clone(string(key))), &sub)
	return Response{Status: 200, Headers: []Header{
		{Name: "Expires", Value: seconds(lifetime)},
		n.server.ownContact(r.flow, sub.Path.Secure, Contact{}),
	}}
}

// maxDialogs is the total number of subscriptions at which a configured peer is refused. The limit for
// one identity does not apply to a peer, which subscribes for all its users or groups.
const maxDialogs = 1 << 20

// duplicateKey is equal for one peer's subscriptions with the same event and parameters.
type duplicateKey string

func (sub *subscription) duplicateKey() duplicateKey {
	return duplicateKey(string(sub.Subscriber.URI) + " " + sub.Event + " " + string(sub.Params))
}

// makeRoomForPeer applies maxDialogs, and triggers a NOTIFY in each duplicate of the new subscription. A
// peer that has restarted answers 481, so the dialogs that it forgot do not accumulate.
func (n *notifier) makeRoomForPeer(tx *store.Tx, added *subscription) error {
	if count := n.table.Len(tx); count >= maxDialogs {
		cause := fmt.Sprintf("this server has %d subscriptions, which is the limit", count)
		return &Refusal{Status: 403, Rule: "subscription-limit", Cause: cause}
	}
	for _, key := range n.duplicates.Keys(tx, added.duplicateKey()) {
		duplicate := *n.table.Get(tx, key)
		duplicate.Requests++
		n.table.Put(tx, key, &duplicate)
	}
	return nil
}

// current returns the live subscription that an in-dialog request names.
func (n *notifier) current(st store.Reader, r *Request, key dialogKey) (*subscription, error) {
	if sub := n.table.Get(st, key); sub != nil && sub.Expires > store.Now() && sub.CallID == r.callID &&
		sub.Event == r.event() && sub.EventID == r.EventParam("id") && tagOf(sub.Remote) == r.from.Params.Get("tag") {
		return sub, nil
	}
	return nil, Refuse(481, "there is no such subscription: it may have ended")
}

func (n *notifier) refresh(r *Request, pkg *eventPackage, key dialogKey, lifetime uint32) (err error) {
	var old *subscription
	if n.server.store.View(func(st store.Reader) { old, err = n.current(st, r, key) }); err != nil {
		return err
	}
	if err := n.server.authenticateInDialog(r, old.Subscriber, &old.Path, old.Origin); err != nil {
		return err
	}
	if err := old.checkOrder(r); err != nil {
		return err
	}
	params := old.Params
	path, err := refreshedPath(r, old.Path)
	if err == nil && lifetime > 0 {
		params, err = pkg.admit(r, old.Params)
	}
	if err != nil {
		n.useCSeq(r, key)
		return err
	}
	return r.Commit(func(tx *store.Tx) (Response, error) {
		latest, err := n.current(tx, r, key)
		if err == nil {
			err = latest.checkOrder(r)
		}
		if err != nil {
			return Response{}, err
		}
		sub := *latest
		sub.Path, sub.Params = path, params
		return n.grant(tx, r, key, sub, lifetime), nil
	})
}

// checkOrder refuses a request that a later one has overtaken (RFC 3261 12.2.2). An equal CSeq is
// accepted: it is a retransmission whose transaction was lost in a restart.
func (sub *subscription) checkOrder(r *Request) error {
	if r.cseq < sub.RemoteCSeq {
		return Refuse(500, "CSeq %d is older than the %d of this dialog", r.cseq, sub.RemoteCSeq)
	}
	return nil
}

// useCSeq records the CSeq of a refused request, which counts like any other (RFC 3261 12.2.2).
func (n *notifier) useCSeq(r *Request, key dialogKey) {
	_ = n.server.store.Update(func(tx *store.Tx) error { // the refusal is due even if this is not stored
		latest, err := n.current(tx, r, key)
		if err == nil && r.cseq > latest.RemoteCSeq {
			sub := *latest
			sub.RemoteCSeq = r.cseq
			n.table.Put(tx, dialogKey(strings.Clone(string(key))), &sub)
		}
		return err
	})
}

// authenticateInDialog checks that an in-dialog request comes from the dialog's peer. It is enough that
// the request has the same origin as the dialog, since an IMS core asserts no identity inside a dialog.
func (s *Server) authenticateInDialog(r *Request, peer Identity, path *transport.Path, origins ...string) error {
	asserted, err := s.asserted(r)
	if err != nil {
		return err
	}
	if server := s.peerOf(peer); server != nil && server.Admits(s.proofOf(r)) {
		r.sender = peer
		return nil
	}
	viaCore := path.Relayed && len(r.vias) > 1 && s.transport.Trusts(r.flow) && s.transport.Trusts(path.Flow)
	if len(asserted) == 0 && !peer.Server && (slices.Contains(origins, r.origin()) || viaCore) {
		r.sender = peer
		return nil
	}
	if err := s.authenticate(r); err != nil {
		return err
	}
	if r.sender != peer && !r.sender.Server && len(asserted) > 0 && peer == (Identity{URI: peer.URI}) {
		s.store.View(func(st store.Reader) { asserted = s.Associated(st, asserted...) })
		if slices.Contains(asserted, peer.URI) {
			r.sender = peer
		}
	}
	if r.sender != peer {
		return &Refusal{Status: 403, Rule: "identity", Cause: "the dialog is another identity's"}
	}
	return nil
}

// firstPath returns the path back to the sender of a request that creates a dialog.
func firstPath(r *Request) (transport.Path, error) {
	contact, ok, err := r.contact()
	switch {
	case err != nil:
		return transport.Path{}, err
	case !ok:
		return transport.Path{}, Refuse(400, "there is no Contact header")
	}
	return r.pathTo(contact, "Record-Route")
}

// recordRoutes are the headers by which a response confirms a route set.
func recordRoutes(path *transport.Path) (headers []Header) {
	for _, route := range path.Routes {
		headers = append(headers, Header{Name: "Record-Route", Value: route})
	}
	return headers
}

// refreshedPath is a target refresh (RFC 3261 12.2.2): the route set stays.
func refreshedPath(r *Request, old transport.Path) (transport.Path, error) {
	contact, _, err := r.contact()
	if err != nil {
		return old, err
	}
	path, err := r.pathTo(sipmsg.Address{URI: cmp.Or(contact.URI, old.Target)}, "Record-Route")
	path.Secure = old.Secure
	path.Routes, path.Pinned = old.Routes, path.Pinned && len(old.Routes) == 0
	return path, err
}
