package store

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// libpqParameter is a connection parameter that pgx does not know, and would send to the server as a setting.
type libpqParameter struct {
	variable string // of the environment, which gives the default
	accepts  func(value string) bool
	advice   string // for any other value
}

var tlsVersions = map[string]uint16{
	"tlsv1": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13,
}

const (
	needsNumber     = "give a whole number"
	needsTLSVersion = "give TLSv1.2 or TLSv1.3"
	noRevocation    = "mcxd does not check revocation lists, so remove it"
	needsPassword   = "mcxd logs in with a password or a client certificate, so remove it"
)

// libpqParameters is complete as of PostgreSQL 18.
var libpqParameters = map[string]libpqParameter{
	"hostaddr":                  {"PGHOSTADDR", anyValue, ""},
	"fallback_application_name": {"", anyValue, ""},
	"load_balance_hosts":        {"PGLOADBALANCEHOSTS", oneOf("disable", "random"), "give disable or random"},
	"keepalives":                {"", isNumber, needsNumber},
	"keepalives_idle":           {"", isNumber, needsNumber},
	"keepalives_interval":       {"", isNumber, needsNumber},
	"keepalives_count":          {"", isNumber, needsNumber},
	"tcp_user_timeout":          {"", isNumber, needsNumber},
	"ssl_min_protocol_version":  {"PGSSLMINPROTOCOLVERSION", isTLSVersion, needsTLSVersion},
	"ssl_max_protocol_version":  {"PGSSLMAXPROTOCOLVERSION", isTLSVersion, needsTLSVersion},

	// These have no effect: records are bytes, TLS has no compression any more, and GSSAPI is never used.
	"client_encoding": {"", anyValue, ""},
	"sslcompression":  {"", anyValue, ""},
	"gsslib":          {"", anyValue, ""},
	"gssdelegation":   {"", anyValue, ""},

	"gssencmode":          {"PGGSSENCMODE", oneOf("disable", "prefer"), "mcxd has no GSSAPI, so encrypt with sslmode"},
	"requiressl":          {"", oneOf("0"), "write sslmode=require"},
	"replication":         {"", oneOf("0", "false", "off", "no"), "mcxd needs an ordinary connection, so remove it"},
	"requirepeer":         {"PGREQUIREPEER", oneOf(), "mcxd does not check who owns a socket, so remove it"},
	"sslcrl":              {"PGSSLCRL", oneOf(), noRevocation},
	"sslcrldir":           {"PGSSLCRLDIR", oneOf(), noRevocation},
	"sslkeylogfile":       {"", oneOf(), "mcxd does not write out TLS keys, so remove it"},
	"scram_client_key":    {"", oneOf(), needsPassword},
	"scram_server_key":    {"", oneOf(), needsPassword},
	"oauth_issuer":        {"", oneOf(), needsPassword},
	"oauth_client_id":     {"", oneOf(), needsPassword},
	"oauth_client_secret": {"", oneOf(), needsPassword},
	"oauth_scope":         {"", oneOf(), needsPassword},
}

func anyValue(string) bool { return true }

func oneOf(values ...string) func(string) bool {
	return func(value string) bool { return slices.Contains(values, value) }
}

func isNumber(value string) bool {
	_, err := strconv.ParseUint(value, 10, 31)
	return err == nil
}

func isTLSVersion(value string) bool { return tlsVersions[strings.ToLower(value)] != 0 }

// parameters holds the values of libpqParameters. An empty one is not set.
type parameters map[string]string

// takeParameters removes them from the settings for the server.
func takeParameters(config *pgx.ConnConfig) parameters {
	given := parameters{}
	for name, parameter := range libpqParameters {
		value, found := config.RuntimeParams[name]
		if !found {
			value = os.Getenv(parameter.variable)
		}
		given[name] = value
		delete(config.RuntimeParams, name)
	}
	return given
}

// check does not repeat a value, which may be a secret.
func (p parameters) check() error {
	for _, name := range slices.Sorted(maps.Keys(p)) {
		if parameter := libpqParameters[name]; p[name] != "" && !parameter.accepts(p[name]) {
			if os.Getenv(parameter.variable) == p[name] {
				name = parameter.variable
			}
			return fmt.Errorf("%s is not supported as given: %s", name, parameter.advice)
		}
	}
	return nil
}

func (p parameters) number(name string) int {
	n, _ := strconv.Atoi(p[name]) // 0 stands for the default
	return n
}

// databaseHost is one element of host, port and hostaddr.
type databaseHost struct{ name, port, address string }

func (p parameters) hosts(config *pgx.ConnConfig) ([]databaseHost, error) {
	hosts := []databaseHost{{name: config.Host, port: strconv.Itoa(int(config.Port))}}
	for _, next := range config.Fallbacks {
		hosts = append(hosts, databaseHost{name: next.Host, port: strconv.Itoa(int(next.Port))})
	}
	hosts = slices.Compact(hosts) // pgx lists a host twice to try it with and without TLS
	if p["hostaddr"] == "" {
		return hosts, nil
	}
	addresses := strings.Split(p["hostaddr"], ",")
	if len(hosts) == 1 {
		hosts = slices.Repeat(hosts, len(addresses))
	} else if len(hosts) != len(addresses) {
		return nil, errors.New("hostaddr must list one address for each host")
	}
	for i, address := range addresses {
		if _, err := netip.ParseAddr(address); address != "" && err != nil {
			return nil, errors.New("hostaddr must list IP addresses")
		}
		if hosts[i].address = address; address != "" && strings.HasPrefix(hosts[i].name, "/") {
			hosts[i].name = address // pgx's default is a socket's folder
		}
	}
	return hosts, nil
}

// apply completes the configuration of one host. The address, if not empty, replaces the look-up of its name.
func (p parameters) apply(config *pgx.ConnConfig, address string) error {
	config.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, dbTimeout/2) // a silent host leaves time for the next
	config.DialFunc = p.dialer().DialContext
	config.RuntimeParams["application_name"] =
		cmp.Or(config.RuntimeParams["application_name"], p["fallback_application_name"], "mcxd")
	if address != "" {
		config.LookupFunc = func(context.Context, string) ([]string, error) { return []string{address}, nil }
	}
	// Records travel in the binary format, which needs each statement's description. The other
	// modes are chosen to avoid named statements, and this one has none either.
	if config.DefaultQueryExecMode != pgx.QueryExecModeCacheStatement || config.StatementCacheCapacity <= 0 {
		config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	const statements = 64 // more than the store has
	config.StatementCacheCapacity, config.DescriptionCacheCapacity = statements, statements
	return p.limitTLS(config)
}

func (p parameters) dialer() *net.Dialer {
	dialer := &net.Dialer{KeepAlive: -1, KeepAliveConfig: net.KeepAliveConfig{
		Enable:   p["keepalives"] == "" || p.number("keepalives") != 0,
		Idle:     time.Duration(p.number("keepalives_idle")) * time.Second,
		Interval: time.Duration(p.number("keepalives_interval")) * time.Second,
		Count:    p.number("keepalives_count"),
	}}
	dialer.Control = func(network, _ string, socket syscall.RawConn) error {
		if timeout := p.number("tcp_user_timeout"); timeout > 0 && network != "unix" {
			return setUserTimeout(socket, timeout)
		}
		return nil
	}
	return dialer
}

func (p parameters) limitTLS(config *pgx.ConnConfig) error {
	lowest := cmp.Or(tlsVersions[strings.ToLower(p["ssl_min_protocol_version"])], tls.VersionTLS12)
	highest := tlsVersions[strings.ToLower(p["ssl_max_protocol_version"])]
	if highest != 0 && highest < lowest {
		return errors.New("ssl_max_protocol_version is below ssl_min_protocol_version, whose default is TLSv1.2")
	}
	attempts := []*tls.Config{config.TLSConfig}
	for _, next := range config.Fallbacks {
		attempts = append(attempts, next.TLSConfig)
	}
	for _, attempt := range attempts {
		if attempt != nil {
			attempt.MinVersion, attempt.MaxVersion = lowest, highest
		}
	}
	return nil
}
