package sip

import (
	"fmt"
	"sync"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// quota counts each account's subscriptions, so that checking the limit does not iterate over them.
type quota struct {
	mu        sync.Mutex
	committed map[ident.URI]int
	pending   map[ident.URI]int // the SUBSCRIBEs that are being served
	ending    map[ident.URI]int // deleted subscriptions whose last NOTIFY is still in flight
}

func (q *quota) init(st *store.Store, table *store.Table[dialogKey, subscription]) {
	q.committed, q.pending, q.ending = map[ident.URI]int{}, map[ident.URI]int{}, map[ident.URI]int{}
	st.View(func(r store.Reader) {
		for _, sub := range table.All(r) {
			q.committed[sub.Subscriber.account()]++
		}
	})
	table.Follow(func(_ dialogKey, before, after *subscription) {
		switch {
		case before == nil && after != nil:
			q.add(q.committed, after.Subscriber.account(), 1)
		case before != nil && after == nil:
			q.add(q.committed, before.Subscriber.account(), -1)
		}
	})
}

func (q *quota) add(counts map[ident.URI]int, account ident.URI, step int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	addCount(counts, account, step)
}

// hold counts a subscription as pending or as ending, until free is called.
func (q *quota) hold(counts map[ident.URI]int, account ident.URI) (free func()) {
	q.add(counts, account, 1)
	return func() { q.add(counts, account, -1) }
}

// hasRoom reports whether the account's limit allows its pending subscription.
func (n *notifier) hasRoom(tx *store.Tx, account ident.URI) bool {
	n.quota.mu.Lock()
	committed, expected, ending := n.quota.committed[account], n.quota.pending[account], n.quota.ending[account]
	n.quota.mu.Unlock()
	limit := n.server.config.MaxSubscriptions
	if committed >= limit || committed+expected+ending <= limit {
		return committed < limit
	}
	return len(n.bySubscriber.Keys(tx, account))+ending < limit // several SUBSCRIBEs race near the limit
}

// makeRoom keeps an identity within its limit. At the limit it deletes a subscription whose connection
// has closed, so that a client that crashes often is not locked out.
func (n *notifier) makeRoom(tx *store.Tx, added *subscription) error {
	account := added.Subscriber.account()
	if n.hasRoom(tx, account) {
		return nil
	}
	if key, found := n.findDisconnected(tx, account); found {
		n.table.Delete(tx, key)
		return nil
	}
	cause := fmt.Sprintf("%s has %d subscriptions, which is the limit: end one first",
		account, n.server.config.MaxSubscriptions)
	return &Refusal{Status: 403, Rule: "subscription-limit", Cause: cause}
}

// findDisconnected looks among the account's subscriptions for one whose connection has closed.
func (n *notifier) findDisconnected(tx *store.Tx, account ident.URI) (dialogKey, bool) {
	for key, sub := range n.bySubscriber.Find(tx, account) {
		if flow := sub.Path.Flow; flow.Protocol != transport.UDP && !n.server.transport.Open(flow) {
			return key, true
		}
	}
	return "", false
}
