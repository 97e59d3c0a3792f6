package lab

import (
	"context"
	"os"
	"strconv"
	"strings"
	"testing"

	"mcxd/internal/token"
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
		s.Set("store", strconv.Quote(url))
		check(t, os.CopyFS(s.Data, os.DirFS(keys)))
		t.Cleanup(s.log.excuseOutages)
		check(t, s.launch())
		nodes[i] = s
	}
	return nodes
}

func (l *serverLog) excuseOutages() {
	now, cancel := context.WithCancel(context.Background())
	cancel()
	for found := true; found; {
		_, found = l.lines.take(now, func(line string) bool {
			return strings.Contains(line, "PostgreSQL") || strings.Contains(line, "the store is unavailable")
		})
	}
}
