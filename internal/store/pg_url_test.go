package store

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"mcxd/internal/test/pgtest"
)

func TestConnectionParametersWork(t *testing.T) {
	options := newCluster(t)
	f := openNode(t, options)
	const key = "\\x00'\xff"
	must(t, f.put(key, 1))
	for _, query := range []string{
		"default_query_exec_mode=cache_statement&statement_cache_capacity=0",
		"default_query_exec_mode=cache_describe&description_cache_capacity=0",
		"default_query_exec_mode=describe_exec",
		"default_query_exec_mode=exec",
		"default_query_exec_mode=simple_protocol",
		"keepalives=1&keepalives_idle=30&keepalives_interval=10&keepalives_count=3&tcp_user_timeout=9000",
		"keepalives=0&gssencmode=disable&gsslib=gssapi&gssdelegation=0&krbsrvname=postgres&replication=false",
		"gssencmode=prefer&sslmode=prefer&sslcompression=0&sslsni=1&requiressl=0&ssl_min_protocol_version=TLSv1.3",
		"client_encoding=auto&fallback_application_name=x&connect_timeout=10&options=-c%20bytea_output%3Descape",
		"host=db.invalid&hostaddr=127.0.0.1&load_balance_hosts=random&target_session_attrs=primary",
		"host=&hostaddr=127.0.0.1&channel_binding=prefer&require_auth=password,scram-sha-256&",
	} {
		t.Run(query, func(t *testing.T) {
			other := openNode(t, Cluster{URL: options.URL + "&" + URL(query)})
			must(t, other.increment(key))
			must(t, f.increment(key))
			must(t, other.Sync())
			other.expect(t, f.numbers())
			export := other.export(t)
			if !bytes.Equal(export, f.export(t)) {
				t.Errorf("the export is %q", export)
			}
			must(t, other.Restore(bytes.NewReader(export)))
		})
	}
	f.expect(t, map[string]int{key: 23})
}

func TestConnectionParametersAreApplied(t *testing.T) {
	hosts, err := URL("postgres://u:p?w@a:1,b:2/d?fallback_application_name=x&ssl_min_protocol_version=TLSv1.3").hosts()
	must(t, err)
	if len(hosts) != 2 {
		t.Fatalf("there are %d hosts", len(hosts))
	}
	if b := hosts[1]; b.Host != "b" || b.Port != 2 || b.Password != "p?w" ||
		b.RuntimeParams["application_name"] != "x" || b.TLSConfig.MinVersion != tls.VersionTLS13 {
		t.Errorf("the second host is %+v", b)
	}
	on := parameters{"keepalives_idle": "30", "keepalives_count": "3"}.dialer().KeepAliveConfig
	off := parameters{"keepalives": "0"}.dialer().KeepAliveConfig
	if !on.Enable || on.Idle != 30*time.Second || on.Count != 3 || off.Enable {
		t.Errorf("the keep-alives are %+v and %+v", on, off)
	}
}

func TestConnectionParametersAreRefusedByName(t *testing.T) {
	options := newCluster(t)
	for _, query := range []string{
		"gssencmode=require", "keepalives=yes", "tcp_user_timeout=-1", "sslcrl=list.pem", "sslcrldir=lists",
		"requirepeer=postgres", "requiressl=1", "replication=database", "oauth_client_secret=" + pgtest.Password,
		"scram_client_key=" + pgtest.Password, "target_session_attrs=standby", "target_session_attrs=all",
		"hostaddr=localhost", "ssl_max_protocol_version=TLSv1.1", "load_balance_hosts=1", "sslmode=yes",
		"connect_timeout=soon", "default_query_exec_mode=fast", "pool_max_conns=4", "statement_timeout=never",
		"max_connections=5",
	} {
		_, err := OpenCluster(t.Context(), Cluster{URL: options.URL + "&" + URL(query)}.withDefaults())
		name, _, _ := strings.Cut(query, "=")
		if expectError(t, err, name); strings.Contains(fmt.Sprint(err), pgtest.Password) {
			t.Errorf("a secret shows in %v", err)
		}
	}
}

func TestPasswordFileIsReadForEachConnectionAndHost(t *testing.T) {
	t.Parallel()
	server, file := pgtest.Start(t), filepath.Join(t.TempDir(), "pgpass")
	address, err := url.Parse(server.URL())
	must(t, err)
	stopped := pgtest.Start(t)
	stopped.Stop(t)
	first, err := url.Parse(stopped.URL())
	must(t, err)
	rotate := func(password string) {
		lines := fmt.Sprintf("%s:*:*:other\n%s:*:node:%s\n", first.Host, address.Host, password)
		must(t, os.WriteFile(file, []byte(lines), 0o600))
		pgtest.Exec(t, server.URL(), "ALTER ROLE node PASSWORD '"+password+"'")
	}
	pgtest.Exec(t, server.URL(), "CREATE ROLE node LOGIN; GRANT CREATE ON SCHEMA public TO node")
	rotate("first")
	both := URL("postgres://node@" + first.Host + "," + address.Host + "/postgres")
	f := openNode(t, Cluster{URL: both.with("passfile", file)})
	rotate("second")
	f.export(t)
	pgtest.Exec(t, server.URL(), "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = 'node'")
	eventually(t, "a write", func() bool { return f.put("a", 1) == nil })
}
