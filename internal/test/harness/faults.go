package harness

import (
	"context"
	"slices"
	"syscall"
)

// AwaitExit waits for the server to end by itself, and gives how it did.
func (s *Server) AwaitExit() error { return s.end(syscall.Signal(0)) }

// Excuse lets the log have errors whose lines match one of the patterns.
func (s *Server) Excuse(patterns ...string) {
	s.t.Cleanup(func() {
		s.Stop()
		s.log.lines.drop(func(line string) bool {
			return slices.ContainsFunc(patterns, func(pattern string) bool { return Match(pattern, line) })
		})
	})
}

// Discard drops what has arrived and was not taken.
func (a *Agent) Discard() { a.inbox.drop(func(*Message) bool { return true }) }

func (q *queue[T]) drop(match func(T) bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.items = slices.DeleteFunc(q.items, match)
}

// Insist is Try for a path that loses datagrams: it repeats the request until it is answered.
func (a *Agent) Insist(request *Message) (response *Message, err error) {
	Eventually(func() bool {
		ctx, cancel := context.WithTimeout(context.Background(), longestDelay)
		defer cancel()
		response, err = a.Try(ctx, request)
		return err == nil
	})
	return response, err
}
