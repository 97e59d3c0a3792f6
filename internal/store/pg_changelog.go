package store

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	// maxID keeps below the size of an entry in PostgreSQL's indexes.
	maxID = 512
	// maxLogBytes bounds the log, and so what a node that is behind reads at once.
	maxLogBytes = 128 << 20
	// A statement ends after this many rows or bytes.
	statementRows, statementBytes = 4096, 1 << 20
	// trimEvery is the number of commits from one trimming of the log to the next.
	trimEvery = 64
)

// logLimits bounds the change log.
type logLimits struct {
	commits int64
	bytes   int
	// untrimmed is the bytes that all nodes have added since this one last trimmed by size, or more.
	untrimmed int
}

// trimQuery keeps the newest commits that fit into a size. It reads only their lengths.
const trimQuery = `DELETE FROM mcxd_log WHERE seq <= (SELECT max(seq) FROM
	(SELECT seq, sum(octet_length(writes)) OVER (ORDER BY seq DESC) AS total FROM mcxd_log) AS sizes WHERE total > $1)`

// queueTrim follows the insertion of an entry. Adding up the log is slow, so it leaves room for an eighth more.
func (l *logLimits) queueTrim(batch *pgx.Batch, seq int64, entry []byte) {
	if seq%min(trimEvery, l.commits) == 0 {
		batch.Queue("DELETE FROM mcxd_log WHERE seq <= $1", seq-l.commits)
	}
	if l.untrimmed += len(entry); l.untrimmed > l.bytes/8 {
		batch.Queue(trimQuery, l.bytes-l.bytes/8)
		l.untrimmed = 0
	}
}

// forget makes the next commit trim, when the size of the log is not known.
func (l *logLimits) forget() { l.untrimmed = l.bytes }

// position is a commit in the log.
type position struct{ seq, mark int64 }

// tail is the log from a node's position on.
type tail struct {
	end      position
	entries  [][]byte
	complete bool // false if the node has to reload
}

// The query starts at the node's own position, to show that it is still in the log.
const tailQuery = "SELECT seq, mark, CASE WHEN seq > $1 THEN writes END FROM mcxd_log WHERE seq >= $1 ORDER BY seq"

func (c operation) queueTail(batch *pgx.Batch, from position, t *tail) {
	batch.Queue(tailQuery, from.seq).Query(func(rows pgx.Rows) error {
		var entry []byte
		_, err := pgx.ForEachRow(rows, []any{&t.end.seq, &t.end.mark, &entry}, func() error {
			c.timeout.Reset(dbTimeout)
			if t.end == from {
				t.complete = true
			} else if t.complete = t.complete && entry != nil; t.complete {
				t.entries = append(t.entries, entry)
			}
			return nil
		})
		return err
	})
}

func (c operation) send(batch *pgx.Batch) error { return c.SendBatch(c.ctx, batch).Close() }

func (c operation) readTail(from position) (t tail, err error) {
	var batch pgx.Batch
	c.queueTail(&batch, from, &t)
	err = c.send(&batch)
	return t, err
}

// lock begins a transaction that excludes all other writers. The tail is read
// after the lock is granted, so it ends at the last commit.
func (c operation) lock(from position) (t tail, err error) {
	var batch pgx.Batch
	batch.Queue("BEGIN")
	batch.Queue("SELECT format FROM mcxd_head FOR UPDATE").QueryRow(func(row pgx.Row) error {
		var format int
		if err := row.Scan(&format); err != nil {
			return err
		}
		return checkVersion(format)
	})
	c.queueTail(&batch, from, &t)
	err = c.send(&batch)
	return t, err
}

// evictQuery ends a holder of the lock that stopped in the middle of sending or
// receiving, where the server's own timeout does not run.
const evictQuery = `SELECT pg_terminate_backend(pid) FROM pg_stat_activity
WHERE backend_xid = (SELECT xmax FROM mcxd_head) AND usename = current_user AND wait_event_type = 'Client'
AND state_change < clock_timestamp() - interval '2 s'`

// commit ends the transaction that lock began, in one round trip.
func (c operation) commit(writes []write, next position, limits *logLimits, writer string) error {
	var (
		batch pgx.Batch
		entry []byte
		size  int
	)
	isWipe := func(w write) bool { return w.key == wipeKey }
	for _, w := range writes {
		size += len(w.key) + len(w.value)
	}
	if slices.ContainsFunc(writes, isWipe) {
		batch.Queue("DELETE FROM mcxd_records WHERE substr(id, 1, 1) <> $1", []byte(localPrefix))
		writes = slices.DeleteFunc(slices.Clone(withoutWiped(writes)), isWipe)
	} else if size+8*len(writes) <= limits.bytes/2 { // other nodes reload after a larger commit
		entry = make([]byte, 0, size+4*len(writes))
		for _, w := range writes {
			entry = appendWrite(entry, w.key, w.value)
		}
	}
	queueRecords(&batch, writes)
	batch.Queue("INSERT INTO mcxd_log VALUES ($1, $2, $3) RETURNING pg_notify('mcxd', $4)",
		next.seq, next.mark, entry, writer)
	limits.queueTrim(&batch, next.seq, entry)
	batch.Queue("COMMIT")
	c.timeout.Reset(dbTimeout + time.Duration(size)*time.Microsecond/4 + time.Duration(len(writes))*100*time.Microsecond)
	return c.send(&batch)
}

func (p position) next() position { return position{p.seq + 1, rand.Int64()} }

// queueRecords stores the last write of each key.
func queueRecords(batch *pgx.Batch, writes []write) {
	var gone, ids, longKeys, values [][]byte
	seen, size := make(map[string]bool, len(writes)), 0
	for i, w := range slices.Backward(writes) {
		if !seen[w.key] {
			seen[w.key] = true
			if id, longKey := recordID(w.key); w.value == nil {
				gone = append(gone, id)
			} else {
				ids, longKeys, values = append(ids, id), append(longKeys, longKey), append(values, w.value)
			}
			size += len(w.key) + len(w.value)
		}
		if len(ids) > 0 && (i == 0 || len(ids) == statementRows || size > statementBytes) {
			batch.Queue(`INSERT INTO mcxd_records SELECT * FROM unnest($1::bytea[], $2::bytea[], $3::bytea[])
				ON CONFLICT (id) DO UPDATE SET value = excluded.value`, ids, longKeys, values)
			ids, longKeys, values, size = nil, nil, nil, 0
		}
	}
	for part := range slices.Chunk(gone, statementRows) {
		batch.Queue("DELETE FROM mcxd_records WHERE id = ANY($1)", part)
	}
}

// recordID is the key itself, or else its start and its hash.
func recordID(key string) (id, longKey []byte) {
	if len(key) <= maxID {
		return []byte(key), nil
	}
	sum := sha256.Sum256([]byte(key))
	return append([]byte(key[:maxID]), sum[:]...), []byte(key)
}

// snapshot is the database as of one commit, on a connection of its own.
type snapshot struct {
	lazyConn
	ctx context.Context
	at  position
}

func openSnapshot(ctx context.Context, hosts hostList) (*snapshot, error) {
	s := &snapshot{lazyConn: lazyConn{hosts: hosts}, ctx: ctx}
	return s, s.do(ctx, func(c operation) error {
		var (
			format int
			whole  bool
		)
		err := c.exec("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; " +
			"SET LOCAL idle_in_transaction_session_timeout = '5min'")
		if err == nil {
			// pg_restore commits each table by itself, and adds the keys when all have their rows.
			err = c.QueryRow(c.ctx, `SELECT seq, mark, (SELECT format FROM mcxd_head),
				EXISTS (SELECT FROM pg_constraint WHERE conrelid = 'mcxd_records'::regclass AND contype = 'p')
				FROM mcxd_log ORDER BY seq DESC LIMIT 1`).Scan(&s.at.seq, &s.at.mark, &format, &whole)
		}
		if err == nil && !whole {
			return errors.New("mcxd_records has no primary key, so a restore of PostgreSQL is under way or has failed")
		}
		return cmp.Or(err, checkVersion(format))
	})
}

var errSnapshotLost = errors.New("the connection to PostgreSQL was lost")

func (s *snapshot) scan(prefix string, visit func(key, value []byte) error) error {
	if s.conn == nil {
		return errSnapshotLost
	}
	return s.do(s.ctx, func(c operation) error {
		query, args := "SELECT coalesce(long_key, id), value FROM mcxd_records", []any(nil)
		if prefix != "" {
			query, args = query+" WHERE id >= $1 AND id < $2", []any{[]byte(prefix), prefixEnd(prefix)}
		}
		rows, err := c.Query(c.ctx, query, args...)
		if err != nil {
			return err
		}
		defer rows.Close()
		for rows.Next() {
			c.timeout.Stop() // time spent in visit does not count towards the timeout
			err := visit(rows.RawValues()[0], rows.RawValues()[1])
			c.timeout.Reset(dbTimeout)
			if err != nil {
				return err
			}
		}
		return rows.Err()
	})
}
