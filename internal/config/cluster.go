package config

import (
	"errors"
	"net/netip"
	"strings"
	"time"

	"mcxd/internal/store"
)

// Cluster is the settings for several nodes on one PostgreSQL database.
type Cluster struct {
	Store   store.URL // empty for the store in the data folder
	Lease   time.Duration
	LogSize int
	Listen  netip.AddrPort // for the other nodes; not valid for a free port at the SIP address
}

func (c *Config) clusterSettings() []setting {
	return []setting{
		{key: "store", value: scalar(&c.Cluster.Store, parseStore), flag: "store",
			usage: "postgres:// `URL` of a database that several nodes share, in place of the data folder"},
		{key: "cluster.lease", value: scalar(&c.Cluster.Lease, parseLifetime), initial: "4s"},
		{key: "cluster.log_size", value: scalar(&c.Cluster.LogSize, parseCount), initial: "20000"},
		{key: "cluster.listen", value: scalar(&c.Cluster.Listen, parseListen)},
	}
}

// parseStore does not repeat the text, which may have a password in it.
func parseStore(text string) (store.URL, error) {
	if !strings.HasPrefix(text, "postgres://") && !strings.HasPrefix(text, "postgresql://") {
		return "", errors.New("expected a URL such as postgres://mcxd@db.example/mcxd; " +
			"the folder of the built-in store is set by --data")
	}
	return store.URL(text), nil
}

func (l *loader) checkCluster() error {
	for _, key := range []string{"cluster.lease", "cluster.log_size", "cluster.listen"} {
		if l.origins[key] != "" && l.Cluster.Store == "" {
			return l.refuse(key, "has no effect without a database: add --store postgres://...")
		}
	}
	return nil
}
