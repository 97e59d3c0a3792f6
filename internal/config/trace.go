package config

// Trace is the trace settings.
type Trace struct{}

func (c *Config) traceSettings() []setting { return nil }

func (l *loader) checkTrace() error { return nil }
