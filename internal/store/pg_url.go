package store

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// URL names a PostgreSQL database. It may hold a password, so it does not print.
type URL string

func (URL) String() string { return "postgres://..." }

// MarshalText keeps the URL out of JSON and logs.
func (u URL) MarshalText() ([]byte, error) { return []byte(u.String()), nil }

var errMalformedURL = errors.New("write postgres://USER:PASSWORD@HOST:PORT/DATABASE, " +
	"and percent-encode any of @/?#% in the password")

// hosts returns a configuration for each host, in the order in which to try them. It reads the files
// that the URL names, so each connection gets the present password and certificates.
func (u URL) hosts() (configs []*pgx.ConnConfig, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("the store's URL cannot be used: %w", err)
		}
	}()
	all, err := u.parse()
	if err != nil {
		return nil, err
	}
	given := takeParameters(all)
	if err := given.check(); err != nil {
		return nil, err
	}
	query, _ := u.query()
	values, _ := url.ParseQuery(query) // pgx has accepted it
	if slices.Contains([]string{"read-only", "standby", "prefer-standby"}, values.Get("target_session_attrs")) {
		return nil, errors.New("target_session_attrs asks for a standby, but mcxd writes: remove it")
	}
	hosts, err := given.hosts(all)
	if err != nil {
		return nil, err
	}
	for _, host := range hosts {
		// pgx would give every host the first one's line of the password file.
		config, err := u.with("host", host.name).with("port", host.port).parse()
		if err == nil {
			err = takeParameters(config).apply(config, host.address)
		}
		if err != nil {
			return nil, err
		}
		configs = append(configs, config)
	}
	if given["load_balance_hosts"] == "random" {
		rand.Shuffle(len(configs), func(i, j int) { configs[i], configs[j] = configs[j], configs[i] })
	}
	return configs, nil
}

// query splits the URL as libpq does, which allows a ? in the password.
func (u URL) query() (query string, found bool) {
	_, rest, _ := strings.Cut(string(u), "://")
	if i := strings.IndexAny(rest, "@/"); i >= 0 && rest[i] == '@' {
		rest = rest[i+1:]
	}
	_, query, found = strings.Cut(rest, "?")
	return query, found
}

// with overrides a parameter.
func (u URL) with(name, value string) URL {
	if query, found := u.query(); !found {
		u += "?"
	} else if query != "" && !strings.HasSuffix(query, "&") {
		u += "&"
	}
	return u + URL(name+"="+strings.ReplaceAll(url.QueryEscape(value), "+", "%20"))
}

// parse keeps of the library's error only what cannot quote a part of the password.
func (u URL) parse() (*pgx.ConnConfig, error) {
	config, err := pgx.ParseConfig(string(u))
	if err == nil && !strings.Contains(config.Database+config.Host, "@") {
		return config, nil
	}
	failure, ok := errors.AsType[*pgconn.ParseConfigError](err)
	if query, _ := u.query(); !ok || strings.Contains(query, "@") {
		return nil, errMalformedURL
	}
	failure.ConnString = ""
	cause := strings.TrimPrefix(failure.Error(), "cannot parse ``: ")
	if strings.HasPrefix(cause, "failed to parse") || cause == "invalid port" {
		return nil, errMalformedURL
	}
	return nil, errors.New(cause)
}
