// Package fanout keeps the listeners of each topic, so that a change to a topic
// notifies only those. A topic is any comparable value, such as a document's path.
package fanout

import "sync"

// Hub holds listeners by topic. The zero value is ready to use.
type Hub[Topic comparable, Listener comparable] struct {
	mu     sync.RWMutex
	topics map[Topic]*listenerSet[Listener]
}

// listenerSet keeps its first listener inline: most topics have only one, and a
// map for each would triple their memory.
type listenerSet[Listener comparable] struct {
	first    Listener
	hasFirst bool
	rest     map[Listener]struct{}
}

// Add makes l a listener of the topic. Adding it twice has no effect.
func (h *Hub[Topic, Listener]) Add(topic Topic, l Listener) {
	h.mu.Lock()
	defer h.mu.Unlock()
	a := h.topics[topic]
	switch {
	case a == nil:
		if h.topics == nil {
			h.topics = map[Topic]*listenerSet[Listener]{}
		}
		h.topics[topic] = &listenerSet[Listener]{first: l, hasFirst: true}
	case a.hasFirst && a.first == l:
	case a.rest == nil:
		a.rest = map[Listener]struct{}{l: {}}
	default:
		a.rest[l] = struct{}{}
	}
}

// Remove undoes Add, and reports whether the topic still has listeners.
func (h *Hub[Topic, Listener]) Remove(topic Topic, l Listener) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	a := h.topics[topic]
	if a == nil {
		return false
	}
	if a.hasFirst && a.first == l {
		var none Listener
		a.first, a.hasFirst = none, false
	}
	delete(a.rest, l)
	if !a.hasFirst && len(a.rest) == 0 {
		delete(h.topics, topic)
		return false
	}
	return true
}

// Each calls notify for every listener of the topic. No lock is held meanwhile,
// so a listener may be notified just after its removal.
func (h *Hub[Topic, Listener]) Each(topic Topic, notify func(Listener)) {
	var few [4]Listener
	listeners := few[:0]
	h.mu.RLock()
	if a := h.topics[topic]; a != nil {
		if a.hasFirst {
			listeners = append(listeners, a.first)
		}
		for l := range a.rest {
			listeners = append(listeners, l)
		}
	}
	h.mu.RUnlock()
	for _, l := range listeners {
		notify(l)
	}
}
