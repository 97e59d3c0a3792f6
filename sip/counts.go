package sip

import "mcxd/internal/sipstack/sipobserver"

// Counts gives the size of the server's state, in constant time.
func (s *Server) Counts() sipobserver.Counts {
	counts := sipobserver.Counts{Bindings: int(s.registrar.count.Load()), Connections: s.transport.Connections()}
	s.notifier.mu.Lock()
	counts.Subscriptions, counts.Backlog = len(s.notifier.dialogs), s.notifier.backlog
	s.notifier.mu.Unlock()
	s.lanes.mu.Lock()
	counts.Waiting = s.lanes.waiting
	s.lanes.mu.Unlock()
	return counts
}
