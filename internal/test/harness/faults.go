package harness

import (
	"slices"
	"syscall"
)

// AwaitExit waits for the server to end by itself, and returns its exit status.
func (s *Server) AwaitExit() error { return s.end(syscall.Signal(0)) }

// AllowErrors lets the log have errors whose lines match one of the patterns.
func (s *Server) AllowErrors(patterns ...string) {
	s.t.Cleanup(func() {
		s.Stop()
		s.log.lines.Drop(func(line string) bool {
			return slices.ContainsFunc(patterns, func(pattern string) bool { return Match(pattern, line) })
		})
	})
}
