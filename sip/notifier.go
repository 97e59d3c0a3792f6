package sip

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// After a restart every subscriber is sent the current state, since the last NOTIFY may have been lost
// with the process. These constants limit the rate of those NOTIFYs.
const (
	resumeBatch    = 50
	resumeInterval = 10 * time.Millisecond
)

// maxQueuedDialogs is how many dialogs may wait for a worker before the scheduler slows new requests down.
const maxQueuedDialogs = 512

// notifier runs a notifierDialog for each subscription that this node owns (RFC 6665 4.2.2). A few
// workers serve the queue of dialogs that have something to send, and never wait for a peer or the disk.
type notifier struct {
	server       *Server
	packages     map[string]*eventPackage // by event
	table        *store.Table[dialogKey, subscription]
	bySubscriber *store.Index[ident.URI, dialogKey, subscription]
	duplicates   *store.Index[duplicateKey, dialogKey, subscription]
	expiry       *store.Expiry[dialogKey, subscription]
	behind       atomic.Bool // more than maxQueuedDialogs are queued
	orphaned     atomic.Bool // a subscription may lack a live owner
	quota        quota

	mu              sync.Mutex // guards these, and the shared fields of each dialog
	dialogs         map[dialogKey]*notifierDialog
	usedCSeqs       map[dialogKey]uint32 // the CSeqLimit before a restore, until the record reaches it
	queue           []*notifierDialog
	queued          sync.Cond
	backlog         int // how many of dialogs are busy
	started, closed bool
}

func newNotifier(s *Server) (*notifier, error) {
	table, err := store.NewTable[dialogKey, subscription](s.store, "subscription", nil)
	if err != nil {
		return nil, err
	}
	n := &notifier{
		server: s, packages: map[string]*eventPackage{}, table: table,
		dialogs: map[dialogKey]*notifierDialog{}, usedCSeqs: map[dialogKey]uint32{},
	}
	n.queued.L = &n.mu
	n.bySubscriber = store.NewIndex(table, func(_ dialogKey, sub *subscription) []ident.URI {
		return []ident.URI{sub.Subscriber.account()}
	})
	n.duplicates = store.NewIndex(table, func(_ dialogKey, sub *subscription) []duplicateKey {
		if !sub.Subscriber.Server {
			return nil
		}
		return []duplicateKey{sub.duplicateKey()}
	})
	n.expiry = store.NewExpiry(table, func(sub *subscription) store.Instant { return sub.Expires },
		func(tx *store.Tx, key dialogKey, sub *subscription) {
			ended := *sub
			ended.Expires = 0
			table.Put(tx, key, &ended)
		})
	n.quota.init(s.store, table)
	table.Follow(n.onCommit)
	s.store.FollowNodes(func(store.NodeID, bool) { n.orphaned.Store(true) })
	s.registrar.table.Follow(n.onBindingCommit)
	return n, nil
}

func (n *notifier) start() {
	var stored []*notifierDialog
	n.orphaned.Store(true)
	n.server.store.View(func(r store.Reader) {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.started = true
		for key, sub := range n.table.All(r) {
			if sub.Owner == n.server.store.Node() {
				stored = append(stored, n.open(key, sub))
			}
		}
	})
	for _, d := range stored {
		n.mu.Lock()
		sub := d.sub
		n.mu.Unlock()
		if sub != nil {
			_ = d.watch(sub) // sendNext gets the same error, and ends the subscription
		}
	}
	for range runtime.GOMAXPROCS(0) {
		n.server.spawn(n.work)
	}
	n.server.spawn(func() { n.resume(stored) })
}

func (n *notifier) resume(stored []*notifierDialog) {
	ticker := time.NewTicker(resumeInterval)
	defer ticker.Stop()
	for i, d := range stored {
		if d.wake(); (i+1)%resumeBatch == 0 {
			select {
			case <-n.server.ctx.Done():
				return
			case <-ticker.C:
			}
		}
	}
}

// open creates the dialog of a subscription. n.mu is held.
func (n *notifier) open(key dialogKey, sub *subscription) *notifierDialog {
	d := &notifierDialog{notifier: n, key: key, sub: sub}
	if !sub.unsent {
		d.cseq = max(sub.CSeqLimit, n.usedCSeqs[key])
	}
	n.dialogs[key] = d
	return d
}

// recordUsedCSeqs keeps the CSeqs rising when a restore or a failover brings back an older record,
// whichever node then owns it. n.mu is held.
func (n *notifier) recordUsedCSeqs(key dialogKey, before, after *subscription) {
	used := n.usedCSeqs[key]
	if before != nil {
		used = max(used, before.CSeqLimit)
	}
	if after != nil && after.CSeqLimit < used {
		n.usedCSeqs[key] = used
	} else {
		delete(n.usedCSeqs, key)
	}
}

// onCommit handles each committed change of a subscription. A change of owner closes the dialog on this node.
func (n *notifier) onCommit(key dialogKey, before, after *subscription) {
	n.checkOwner(after)
	n.mu.Lock()
	n.recordUsedCSeqs(key, before, after)
	d := n.dialogs[key]
	if d != nil && (after == nil || after.Owner != d.sub.Owner) {
		delete(n.dialogs, key)
		d.update(nil)
		d = nil
	}
	if d == nil && n.started && after != nil && after.Owner == n.server.store.Node() {
		d = n.open(key, after)
	}
	if d == nil {
		n.mu.Unlock()
		return
	}
	d.update(after)
	inFlight, overdue := clientTransactionKey{branch: d.branch}, d.sent.Add(2*n.server.config.t1) < store.Now()
	n.mu.Unlock()
	// Stop waiting for a NOTIFY that will never be answered: the subscriber has moved to another
	// address, or it is a cluster that lost the NOTIFY between its nodes and now refreshes.
	if before != nil && (!before.Path.Equal(&after.Path) ||
		after.Subscriber.Server && overdue && after.RemoteCSeq != before.RemoteCSeq) {
		n.server.clientTransactions.end(inFlight, nil, transport.ErrGone)
	}
}

// onBindingCommit retries failed NOTIFYs at once when their subscriber registers again.
func (n *notifier) onBindingCommit(uri ident.URI, _, after *addressOfRecord) {
	if after == nil {
		return
	}
	latest := after.Bindings[len(after.Bindings)-1:]
	var keys []dialogKey
	n.server.store.View(func(r store.Reader) {
		for _, identity := range identitiesOf(uri, latest) {
			keys = append(keys, n.bySubscriber.Keys(r, Identity{URI: identity, Holder: latest[0].Holder}.account())...)
		}
	})
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, key := range keys {
		if d := n.dialogs[key]; d != nil && d.retry != nil {
			d.wakeNow()
		}
	}
}

func (n *notifier) work() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for !n.closed {
		if len(n.queue) == 0 {
			n.queued.Wait()
			continue
		}
		d := n.queue[0]
		n.queue[0], n.queue = nil, n.queue[1:]
		n.behind.Store(len(n.queue) > maxQueuedDialogs)
		sub := d.sub
		d.woken = false
		n.mu.Unlock()
		d.sendNext(sub)
		n.mu.Lock()
	}
}

func (n *notifier) close() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.closed = true
	n.queued.Broadcast()
}
