package harness

import (
	"context"
	"os"
	"strconv"
	"strings"
	"testing"

	"mcxd/internal/auth/token"
)

// StartNodes runs servers that share a new database, such as pgtest gives.
// Their logs may have errors that say that the store is away.
func StartNodes(t testing.TB, url string, count int, options Options) []*Server {
	t.Helper()
	// The database adopts the key in the first node's folder, and Token signs with that in each node's.
	keys := t.TempDir()
	_, err := token.OpenKey(keys)
	check(t, err)
	nodes := make([]*Server, count)
	for i := range nodes {
		s := prepare(t, options)
		if i > 0 && options.Database != "" { // they stand for one server
			s.log = nodes[0].log
		}
		s.Set("store", strconv.Quote(url))
		check(t, os.CopyFS(s.Data, os.DirFS(keys)))
		t.Cleanup(s.log.excuseOutages)
		check(t, s.launch())
		nodes[i] = s
	}
	return nodes
}

// Node deals out the nodes of a Server in turn, the other one first.
func (s *Server) Node(turn int) *Server {
	if s.Other != nil && turn%2 == 0 {
		return s.Other
	}
	return s
}

// Use sends the agent's next messages to another node.
func (a *Agent) Use(node *Server) { a.server = node }

func (l *serverLog) excuseOutages() {
	now, cancel := context.WithCancel(context.Background())
	cancel()
	for found := true; found; {
		_, found = l.lines.take(now, func(line string) bool {
			return strings.Contains(line, "PostgreSQL") || strings.Contains(line, "the store is unavailable")
		})
	}
}

// ShowRetransmissions lets each request that has come so far be taken once more, if it comes again.
func (a *Agent) ShowRetransmissions() {
	a.mu.Lock()
	defer a.mu.Unlock()
	clear(a.seen)
}
