package apiclient

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"mcxd/internal/admin"
	"mcxd/internal/auth/token"
	"mcxd/internal/config"
	"mcxd/internal/mc/ident"
	"mcxd/internal/node"
)

// Local returns a client of the server that the settings describe. Without a token it signs
// one with the installation's key. server, if not empty, replaces the address.
func Local(ctx context.Context, cfg *config.Config, server, bearer string) (*Client, error) {
	given := server != ""
	if !given {
		server = node.HTTPAddress(cfg).String()
	}
	c, err := New(server, bearer)
	if err != nil || bearer != "" {
		return c, err
	}
	if given && !isLoopback(c.server) {
		return nil, fmt.Errorf("%s is another machine, so it needs --token or MCXD_TOKEN: "+
			"mcxd token --admin NAME prints one there", c.server)
	}
	if cfg.Cluster.Store == "" && token.LacksKey(cfg.Data) {
		return nil, fmt.Errorf("%s is not the data folder of a server: start one here with mcxd serve, "+
			"or give --data or --config, or --server and --token", cfg.Data)
	}
	key, err := node.SigningKey(ctx, cfg)
	if err != nil {
		return nil, err
	}
	return c, c.signAsAdmin(ctx, key, cfg.Domain)
}

// signAsAdmin asks the server for its domain, which these settings may not state, and signs a
// token in that domain. The token's user appears on the wire, as the requestor of a regroup.
func (c *Client) signAsAdmin(ctx context.Context, key *token.Key, assumed string) error {
	sign := func(domain string) (err error) {
		user := ident.User("sip:admin@" + domain)
		c.token, err = key.Issue(token.Grant{User: user, Admin: true, Lifetime: 15 * time.Minute})
		return err
	}
	if err := sign(assumed); err != nil {
		return err
	}
	system, err := Do[admin.System](ctx, c, To(http.MethodGet, "system"))
	if err != nil {
		return err
	}
	return sign(system.Domain)
}

func isLoopback(server string) bool {
	u, _ := url.Parse(server) // New has parsed it
	address, err := netip.ParseAddr(u.Hostname())
	return err == nil && address.IsLoopback() || u.Hostname() == "localhost"
}
