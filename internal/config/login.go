package config

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"

	"go.yaml.in/yaml/v3"

	"mcxd/internal/auth/accounts"
	"mcxd/internal/demo"
)

// Login is the login section.
type Login struct {
	Limits accounts.Limits
	// Clients lists the redirect URIs of each OpenID Connect client by its ID. It
	// includes that of mcxd client while Demo is set.
	Clients                         map[string][]string
	AccessLifetime, RefreshLifetime time.Duration
}

func (c *Config) loginSettings() []setting {
	limits := &c.Login.Limits
	return []setting{
		{key: "login.max_failures", value: scalar(&limits.Failures, parseCount), initial: "10"},
		{key: "login.max_failures_per_source", value: scalar(&limits.PerSource, parseCount), initial: "100"},
		{key: "login.max_failures_per_account", value: scalar(&limits.PerAccount, parseCount), initial: "50"},
		{key: "login.failure_window", value: scalar(&limits.Window, parseLifetime), initial: "5m"},
		{key: "login.clients", value: loginClients(&c.Login.Clients)},
		{key: "login.access_lifetime", value: scalar(&c.Login.AccessLifetime, parseLifetime), initial: "1h"},
		{key: "login.refresh_lifetime", value: scalar(&c.Login.RefreshLifetime, parseLifetime), initial: "720h"},
	}
}

func loginClients(field *map[string][]string) value {
	const example = `{mcxd-client: ["http://127.0.0.1/callback"]}`
	return func(node *yaml.Node, folder string) error {
		node, err := structured(node, yaml.MappingNode, example)
		if err != nil {
			return err
		}
		*field = map[string][]string{}
		for id, listed := range pairs(node) {
			var redirects []string
			if !isNull(listed) {
				if err := list(&redirects, parseRedirect)(listed, folder); err != nil {
					return err
				}
			}
			switch {
			case id.Value == "" || strings.ContainsFunc(id.Value, unicode.IsSpace):
				return at(id, fmt.Errorf("a key is not a client ID: write it as in %s", example))
			case (*field)[id.Value] != nil:
				return at(id, fmt.Errorf("the client %s is listed twice: give it one list of redirect URIs", id.Value))
			case len(redirects) == 0:
				return at(id, fmt.Errorf("the client %s has no redirect URI: write it as in %s", id.Value, example))
			}
			(*field)[id.Value] = redirects
		}
		return nil
	}
}

// parseRedirect follows RFC 6749 3.1.2.
func parseRedirect(text string) (string, error) {
	uri, err := url.Parse(text)
	switch {
	case err != nil || !uri.IsAbs() || strings.HasPrefix(uri.Scheme, "http") && uri.Host == "",
		slices.Contains([]string{"javascript", "data", "vbscript"}, uri.Scheme):
		return "", fmt.Errorf("%q is not a redirect URI such as https://app.example/done or org.example.app:/done", text)
	case strings.ContainsAny(text, "#*"):
		return "", errors.New("a redirect URI has no fragment and no wildcard: write it in full, as the client sends it")
	}
	return text, nil
}

func (l *loader) checkLogin() error {
	if !l.Demo || l.Login.Clients[demo.ClientID] != nil {
		return nil
	}
	if l.Login.Clients == nil {
		l.Login.Clients = map[string][]string{}
	}
	l.Login.Clients[demo.ClientID] = []string{demo.RedirectURI}
	return nil
}
