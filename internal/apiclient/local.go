package apiclient

import (
	"context"
	"fmt"
	"net/netip"
	"net/url"
	"os"
	"time"

	"mcxd/internal/config"
	"mcxd/internal/ident"
	"mcxd/internal/node"
	"mcxd/internal/token"
)

// Local reaches the server that the settings describe. Without a token it signs
// one with the installation's key. server, if not empty, replaces the address.
func Local(ctx context.Context, cfg *config.Config, server, bearer string) (*Client, error) {
	given := server != ""
	if !given {
		server = dialable(cfg.HTTP.Listen).String()
	}
	c, err := New(server, bearer)
	if err != nil || bearer != "" {
		return c, err
	}
	if given && !isLoopback(c.server) {
		return nil, fmt.Errorf("%s is another machine, so it needs --token or MCXD_TOKEN: mcxd token --admin NAME prints one there", c.server)
	}
	if _, err := os.Stat(cfg.Data); err != nil && cfg.Cluster.Store == "" {
		return nil, fmt.Errorf("there is no data folder %s: start a server here with mcxd serve, or give --data, or --server and --token", cfg.Data)
	}
	key, err := node.SigningKey(ctx, cfg)
	if err != nil {
		return nil, err
	}
	c.token, err = key.Issue(token.Grant{User: ident.User("sip:admin@" + cfg.Domain), Admin: true, Lifetime: 15 * time.Minute})
	return c, err
}

func dialable(address netip.AddrPort) netip.AddrPort {
	if address.Addr().IsUnspecified() { // which listens for both families
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), address.Port())
	}
	return address
}

func isLoopback(server string) bool {
	u, _ := url.Parse(server) // New has parsed it
	address, err := netip.ParseAddr(u.Hostname())
	return err == nil && address.IsLoopback() || u.Hostname() == "localhost"
}
