package store

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"mcxd/internal/test/pgtest"
)

func queryOne[T any](t *testing.T, url URL, sql string) (value T) {
	t.Helper()
	conn := lazyConn{hosts: url.hosts}
	defer conn.close()
	must(t, conn.do(t.Context(), func(c operation) error { return c.QueryRow(c.ctx, sql).Scan(&value) }))
	return value
}

const describeTables = `SELECT string_agg(line, E'\n' ORDER BY line) FROM (
	SELECT concat_ws(' ', table_name, ordinal_position, column_name, data_type, is_nullable, column_default)
	FROM information_schema.columns WHERE table_schema = 'public'
	UNION SELECT conname || ' ' || pg_get_constraintdef(oid) FROM pg_constraint
	WHERE connamespace = 'public'::regnamespace) AS lines (line)`

func TestDatabaseOfFormat2IsUpgraded(t *testing.T) {
	options, log := newCluster(t), new(journal)
	url := string(options.URL)
	pgtest.Load(t, url, "format-2")
	// A published table cannot be updated without a primary key.
	pgtest.Exec(t, url, "CREATE PUBLICATION everything FOR ALL TABLES")

	command, err := OpenCluster(t.Context(), Cluster{URL: options.URL, Domain: "mcx.example"})
	must(t, err)
	before := newFixture(t, command).export(t)
	key, err := command.Secret("token-key", []byte("new"))
	must(t, err)
	format := queryOne[int](t, options.URL, "SELECT format FROM mcxd_head")
	if format != 2 || len(key) < 100 || !bytes.Contains(before, []byte("Fire North")) {
		t.Fatalf("a command left format %d, and read the key %q and %d bytes", format, key, len(before))
	}

	must(t, command.Close())

	options.Log = log.logger()
	a, b := openNode(t, options), openNode(t, options)
	if n := log.count(fmt.Sprintf(`"from":2,"to":%d`, FormatVersion)); n != 1 {
		t.Errorf("the upgrade was logged %d times", n)
	}
	if !bytes.Equal(a.export(t), before) {
		t.Error("the upgrade changed the records")
	}
	must(t, errors.Join(a.increment("n"), b.increment("n")))
	eventually(t, "the old node's work to be taken over", a.Leads)

	fresh := Cluster{URL: URL(pgtest.Database(t))}
	openNode(t, fresh)
	got, want := queryOne[string](t, options.URL, describeTables), queryOne[string](t, fresh.URL, describeTables)
	tables := queryOne[int](t, fresh.URL, "SELECT count(*) FROM pg_tables WHERE schemaname = 'public'")
	if got != want || strings.Count(got, "PRIMARY KEY") != tables {
		t.Errorf("the upgraded tables are\n%s\nand the %d new ones\n%s", got, tables, want)
	}
}

func TestBackupOfFormat2IsUpgradedUnderARunningNode(t *testing.T) {
	options := newCluster(t)
	f := openNode(t, options)
	must(t, f.put("lost", 1))
	pgtest.Load(t, string(options.URL), "format-2")
	eventually(t, "the upgrade", func() bool {
		return queryOne[int](t, options.URL, "SELECT format FROM mcxd_head") == FormatVersion
	})
	eventually(t, "a write", func() bool { return f.put("new", 2) == nil })
	f.expect(t, map[string]int{"new": 2})
}

func TestChangeLogIsBoundedInBytes(t *testing.T) {
	options := newCluster(t)
	options.logBytes = 64 << 10
	nodes := []fixture{openNode(t, options), openNode(t, options), openNode(t, options)}
	behind, largest := openIdle(t, options), 0
	for n := range 60 {
		size := 3000
		if n%20 == 19 {
			size = n << 10 // the last two do not fit
		}
		f := nodes[n%len(nodes)]
		must(t, f.Update(func(tx *Tx) error {
			f.items.Put(tx, "a", &item{N: n, Tags: []string{strings.Repeat("x", size)}})
			return nil
		}))
		largest = max(largest, queryOne[int](t, options.URL, "SELECT sum(octet_length(writes)) FROM mcxd_log"))
	}
	if largest > options.logBytes || largest < options.logBytes/2 {
		t.Errorf("the log held up to %d bytes, with a limit of %d", largest, options.logBytes)
	}
	must(t, behind.Sync())
	behind.expect(t, map[string]int{"a": 59})
}
