package config

// Limits is the limits settings.
type Limits struct{}

func (c *Config) limitsSettings() []setting { return nil }

func (l *loader) checkLimits() error { return nil }
