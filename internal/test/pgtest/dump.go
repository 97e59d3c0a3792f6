package pgtest

import (
	"compress/gzip"
	"io"
	"os"
	"path/filepath"
	"testing"

	"mcxd/internal/test/testenv"
)

// Load replaces the store in a database, in one transaction, with a dump of testdata/stores such as "format-2".
// That one is pg_dump --inserts of the database that release 2cf6ecd made with --demo.
func Load(t testing.TB, url, name string) {
	t.Helper()
	file, err := os.Open(filepath.Join(testenv.Root(), "testdata", "stores", name+".sql.gz"))
	check(t, err)
	defer file.Close()
	unpacked, err := gzip.NewReader(file)
	check(t, err)
	sql, err := io.ReadAll(unpacked)
	check(t, err)
	Exec(t, url, "DROP TABLE IF EXISTS mcxd_head, mcxd_records, mcxd_log, mcxd_leases;"+string(sql))
}
