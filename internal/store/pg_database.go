package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

const (
	// dbTimeout is how long a caller waits for PostgreSQL to make progress.
	dbTimeout = 3 * time.Second
	// retryEvery is the time between attempts to reach it.
	retryEvery = 250 * time.Millisecond
)

// URL names a PostgreSQL database. It may hold a password, so it does not print.
type URL string

func (URL) String() string { return "postgres://..." }

// MarshalText keeps the URL out of JSON and logs.
func (u URL) MarshalText() ([]byte, error) { return []byte(u.String()), nil }

// parse drops the library's error, which can quote a part of the password.
func (u URL) parse() (*pgx.ConnConfig, error) {
	config, err := pgx.ParseConfig(string(u))
	if err != nil || strings.Contains(config.Database+config.Host, "@") {
		return nil, errors.New("the store's URL cannot be used: write postgres://USER:PASSWORD@HOST:PORT/DATABASE, " +
			"percent-encode any of @/?#% in the password, and check its parameters and the files that they name")
	}
	if config.ValidateConnect == nil {
		config.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = dbTimeout / 2 // for each host, so that a silent one leaves time for the next
	}
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = "mcxd"
	}
	return config, nil
}

// sessionSettings override the server's. The timeouts disconnect a node that
// stops while it holds the lock. Every query is meant to use a primary key,
// also when its plan was made for an empty table.
const sessionSettings = `
SET idle_in_transaction_session_timeout = 2000;
SET lock_timeout = 2200;
SET statement_timeout = 0;
SET default_transaction_isolation = 'read committed';
SET enable_seqscan = off;
SET enable_bitmapscan = off;
SET jit = off;
SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`

// lazyConn is a connection that is opened on first use. It has one user at a time.
type lazyConn struct {
	config *pgx.ConnConfig
	conn   *pgx.Conn
}

// operation is one use of a lazyConn.
type operation struct {
	*pgx.Conn
	ctx     context.Context
	timeout *time.Timer // cancels the operation, which resets it whenever it makes progress
}

var errNoResponse = errors.New("PostgreSQL does not answer")

// do drops the connection after any error, which ends its transaction.
func (l *lazyConn) do(ctx context.Context, work func(operation) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	limit := time.AfterFunc(dbTimeout, func() { cancel(errNoResponse) })
	defer limit.Stop()
	var err error
	if l.conn == nil {
		limit.Reset(dbTimeout + time.Duration(len(l.config.Fallbacks))*l.config.ConnectTimeout)
		if l.conn, err = pgx.ConnectConfig(ctx, l.config); err == nil {
			limit.Reset(dbTimeout)
			_, err = l.conn.Exec(ctx, sessionSettings)
		}
	}
	if err == nil {
		err = work(operation{l.conn, ctx, limit})
	}
	if err == nil {
		return nil
	}
	l.close()
	if cause := context.Cause(ctx); cause != nil {
		return cause
	}
	return err
}

func (l *lazyConn) exec(ctx context.Context, sql string) error {
	return l.do(ctx, func(c operation) error { return c.exec(sql) })
}

func (c operation) exec(sql string, args ...any) error {
	_, err := c.Exec(c.ctx, sql, args...)
	return err
}

func (l *lazyConn) close() {
	if l.conn != nil {
		ctx, cancel := context.WithTimeout(context.Background(), retryEvery)
		defer cancel()
		_ = l.conn.Close(ctx) // the socket is closed in any case
		l.conn = nil
	}
}

// sqlState returns the code of an error from the server, or "".
func sqlState(err error) string {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return refusal.Code
	}
	return ""
}

// permanentError is a failure that retrying cannot fix.
type permanentError struct{ error }

func isPermanent(err error) bool {
	_, permanent := errors.AsType[permanentError](err)
	state := sqlState(err) // the classes of authorisation, missing database or schema, and privileges
	return permanent || state != "" && slices.Contains([]string{"28", "3D", "3F", "42"}, state[:2])
}

// The one row of mcxd_head is the writers' lock. Each row of mcxd_log is a
// commit; its random mark distinguishes it from a commit of that number in a history that a
// restored backup or a promoted standby has replaced.
const schema = `
CREATE TABLE mcxd_head (format integer NOT NULL, domain text NOT NULL, role text NOT NULL);
CREATE TABLE mcxd_records (id bytea PRIMARY KEY, long_key bytea, value bytea NOT NULL) WITH (fillfactor = 70);
CREATE TABLE mcxd_log (seq bigint PRIMARY KEY, mark bigint NOT NULL, writes bytea);
CREATE TABLE mcxd_leases (node text PRIMARY KEY, expires timestamptz NOT NULL);
INSERT INTO mcxd_head VALUES (0, '', '');
INSERT INTO mcxd_log VALUES (0, (random() * 1e15)::bigint, NULL)`

// migrate creates or upgrades the tables, one node at a time. The first node
// sets the database's domain and role.
func migrate(c operation, options Cluster) error {
	const lockNumber = 0x6d637864 // "mcxd"
	if err := c.exec(fmt.Sprintf("BEGIN; SELECT pg_advisory_xact_lock(%d)", lockNumber)); err != nil {
		return err
	}
	// A query of the catalogue, unlike to_regclass, is sure to see what the lock's last holder created.
	var exists bool
	err := c.QueryRow(c.ctx, "SELECT EXISTS (SELECT FROM pg_tables "+
		"WHERE tablename = 'mcxd_head' AND schemaname = current_schema())").Scan(&exists)
	if err == nil && !exists {
		err = c.exec(schema)
	}
	if err != nil {
		return err
	}
	var (
		format       int
		domain, role string
	)
	if err := c.QueryRow(c.ctx, "SELECT format, domain, role FROM mcxd_head").Scan(&format, &domain, &role); err != nil {
		return err
	}
	if err := options.checkCompatible(format, domain, role); err != nil {
		return permanentError{err}
	}
	if !options.isCommand() && (format < FormatVersion || role == "") {
		const update = "UPDATE mcxd_head SET format = $1, domain = $2, role = $3"
		if err := c.exec(update, FormatVersion, options.Domain, options.Role); err != nil {
			return err
		}
	}
	return c.exec("COMMIT")
}

func (o Cluster) checkCompatible(format int, domain, role string) error {
	switch {
	case domain != "" && domain != o.Domain:
		return fmt.Errorf("it belongs to the domain %s, not %s: give that --domain, or another database", domain, o.Domain)
	case role != "" && !o.isCommand() && role != o.Role:
		return fmt.Errorf("it belongs to the role %s, not %s: give that --role, or another database", role, o.Role)
	}
	return checkVersion(format)
}
