package harness

import (
	"os"
	"strconv"
	"strings"
	"testing"

	"mcxd/internal/auth/token"
)

// StartNodes runs servers that share a new database, such as one from pgtest.
// Their logs may have errors that say that the store is unavailable.
func StartNodes(t testing.TB, url string, count int, options Options) []*Server {
	t.Helper()
	// The database adopts the key in the first node's folder, and Token signs with that in each node's.
	keys := t.TempDir()
	_, err := token.OpenKey(keys)
	check(t, err)
	nodes := make([]*Server, count)
	for i := range nodes {
		s := prepare(t, options)
		if i > 0 && options.Database != "" { // a flow treats them as one server
			s.log = nodes[0].log
		}
		s.Set("store", strconv.Quote(url))
		check(t, os.CopyFS(s.Data, os.DirFS(keys)))
		t.Cleanup(s.log.ignoreOutages)
		check(t, s.launch())
		nodes[i] = s
	}
	return nodes
}

// ignoreOutages drops the lines that say that the database is unavailable.
func (l *ServerLog) ignoreOutages() {
	l.lines.Drop(func(line string) bool {
		return strings.Contains(line, "PostgreSQL") || strings.Contains(line, "the store is unavailable")
	})
}
