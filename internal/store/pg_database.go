package store

import (
	"context"
	"errors"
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
SET client_min_messages = warning;
SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`

// hostList is URL.hosts.
type hostList func() ([]*pgx.ConnConfig, error)

// lazyConn is a connection that is opened on first use. It has one user at a time.
type lazyConn struct {
	hosts hostList
	conn  *pgx.Conn
	// unconfirmed is set when somebody cancels a commit's wait for the standby. The server then reports success.
	unconfirmed bool
}

// operation is one use of a lazyConn.
type operation struct {
	*pgx.Conn
	ctx     context.Context
	timeout *time.Timer // cancels the operation, which resets it whenever it makes progress
}

var (
	errNoResponse    = errors.New("PostgreSQL does not answer, or waits for a synchronous standby")
	errNotReplicated = errors.New("PostgreSQL's wait for a synchronous standby was cancelled")
)

// do drops the connection after any error, which ends its transaction.
func (l *lazyConn) do(ctx context.Context, work func(operation) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	limit := time.AfterFunc(dbTimeout, func() { cancel(errNoResponse) })
	defer limit.Stop()
	var err error
	if l.conn == nil {
		err = l.connect(ctx, limit)
	}
	if err == nil {
		err = work(operation{l.conn, ctx, limit})
	}
	if err == nil && l.unconfirmed {
		err = errNotReplicated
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

// connect uses the first host that accepts writes.
func (l *lazyConn) connect(ctx context.Context, limit *time.Timer) error {
	hosts, failures := l.hosts()
	l.unconfirmed = false
	for _, config := range hosts {
		config.OnNotice = func(_ *pgconn.PgConn, notice *pgconn.Notice) {
			l.unconfirmed = l.unconfirmed || notice.Routine == "SyncRepWaitForLSN"
		}
		limit.Reset(dbTimeout + time.Duration(1+len(config.Fallbacks))*config.ConnectTimeout)
		conn, err := pgx.ConnectConfig(ctx, config)
		if err == nil {
			l.conn = conn
			limit.Reset(dbTimeout)
			_, err = conn.Exec(ctx, sessionSettings)
			return err
		}
		failures = errors.Join(failures, err)
	}
	return failures
}

// doRepeatable is do for work that may run twice. It tries again if the connection broke while it was idle.
func (l *lazyConn) doRepeatable(ctx context.Context, work func(operation) error) error {
	for {
		old := l.conn != nil
		err := l.do(ctx, work)
		if err == nil || !old || errors.Is(err, errNoResponse) || sqlState(err) == lockNotAvailable {
			return err
		}
	}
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
	// A setting's value, authorisation, a missing database or schema, privileges, and a setting that is fixed.
	return permanent || slices.ContainsFunc([]string{"22", "28", "3D", "3F", "42", "55P02"}, func(class string) bool {
		return strings.HasPrefix(sqlState(err), class)
	})
}
