package outbound

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// maxWaiting bounds a MESSAGE queue. Beyond it, the oldest MESSAGE is sent without waiting.
const maxWaiting = 64

// queueKey names the MESSAGEs about one group for one client. They are sent one at a time
// (RFC 3428 8). Otherwise a cancellation could overtake its alert, which is larger, and
// may be lost or use another transport.
type queueKey struct {
	svc    service.ID
	user   ident.URI
	client ident.Client
	group  ident.Group
}

// sendFunc sends a MESSAGE, and then reports once whether any response came.
type sendFunc func(done func(answered bool))

// queues holds what waits behind each MESSAGE in flight. Only the outbox's goroutine uses it.
type queues map[queueKey][]sendFunc

// add sends the MESSAGE after the earlier ones. later must run its argument on that goroutine.
func (q queues) add(key queueKey, send sendFunc, later func(func())) {
	waiting, busy := q[key]
	if len(waiting) == maxWaiting {
		waiting[0](func(bool) {})
		waiting = waiting[1:]
	}
	if q[key] = append(waiting, send); !busy {
		q.next(key, true, later)
	}
}

// next runs when a MESSAGE's transaction has ended. After a timeout, the rest are all sent at once.
func (q queues) next(key queueKey, answered bool, later func(func())) {
	waiting := q[key]
	if !answered || len(waiting) == 0 {
		delete(q, key)
		for _, send := range waiting {
			send(func(bool) {})
		}
		return
	}
	q[key] = waiting[1:]
	waiting[0](func(answered bool) { later(func() { q.next(key, answered, later) }) })
}
