package config

// Login is the login settings.
type Login struct{}

func (c *Config) loginSettings() []setting { return nil }

func (l *loader) checkLogin() error { return nil }
