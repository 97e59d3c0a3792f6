package store

import "fmt"

// The one row of mcxd_head is the writers' lock. Each row of mcxd_log is a
// commit; its random mark distinguishes it from a commit of that number in a history that a
// restored backup or a promoted standby has replaced. Logical replication needs the primary keys.
const schema = `
CREATE TABLE mcxd_head (format integer NOT NULL, domain text NOT NULL, role text NOT NULL,
	id boolean PRIMARY KEY DEFAULT true CHECK (id));
CREATE TABLE mcxd_records (id bytea PRIMARY KEY, long_key bytea, value bytea NOT NULL) WITH (fillfactor = 70);
CREATE TABLE mcxd_log (seq bigint PRIMARY KEY, mark bigint NOT NULL, writes bytea);
CREATE TABLE mcxd_leases (node text PRIMARY KEY, renewed timestamptz NOT NULL,
	length interval NOT NULL DEFAULT '4 s', clock bigint NOT NULL DEFAULT 0);
INSERT INTO mcxd_log VALUES (0, (random() * 1e15)::bigint, NULL)`

// upgradeToFormat3 turns the tables of an earlier format into those of schema.
const upgradeToFormat3 = `
ALTER TABLE mcxd_head ADD id boolean PRIMARY KEY DEFAULT true CHECK (id);
DELETE FROM mcxd_leases WHERE expires < clock_timestamp();
ALTER TABLE mcxd_leases RENAME expires TO renewed;
ALTER TABLE mcxd_leases ADD length interval NOT NULL DEFAULT '4 s', ADD clock bigint NOT NULL DEFAULT 0`

// migrate creates or upgrades the tables, one node at a time. The first node
// sets the database's domain and role. A command upgrades nothing, since older nodes may be running.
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
		err = c.exec(fmt.Sprintf("%s; INSERT INTO mcxd_head VALUES (%d, '', '')", schema, FormatVersion))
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
		if err := upgrade(c, options, format); err != nil {
			return err
		}
	}
	return c.exec("COMMIT")
}

func upgrade(c operation, options Cluster, format int) error {
	if format < 3 {
		if err := c.exec(upgradeToFormat3); err != nil {
			return fmt.Errorf("upgrading its tables: %w", err)
		}
	}
	if format < FormatVersion {
		logUpgrade(options.Log, format)
	}
	return c.exec("UPDATE mcxd_head SET format = $1, domain = $2, role = $3", FormatVersion, options.Domain, options.Role)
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
