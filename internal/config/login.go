package config

import "mcxd/internal/accounts"

// Login is the login section.
type Login struct {
	Limits accounts.Limits
}

func (c *Config) loginSettings() []setting {
	limits := &c.Login.Limits
	return []setting{
		{key: "login.max_failures", value: scalar(&limits.Failures, parseCount), initial: "10"},
		{key: "login.max_failures_per_source", value: scalar(&limits.PerSource, parseCount), initial: "100"},
		{key: "login.max_failures_per_account", value: scalar(&limits.PerAccount, parseCount), initial: "50"},
		{key: "login.failure_window", value: scalar(&limits.Window, parseLifetime), initial: "5m"},
	}
}

func (l *loader) checkLogin() error { return nil }
