package config

import (
	"mcxd/internal/demo"
	"mcxd/internal/mc/ident"
)

// Trace is the settings of the trace, and of the console that shows it.
type Trace struct {
	Enabled bool
	Size    int
	// Admins may log in to the console with their passwords.
	Admins []ident.User
}

const (
	traceEnabledKey = "trace.enabled"
	adminsKey       = "console.admins"
)

func (c *Config) traceSettings() []setting {
	return []setting{
		{key: traceEnabledKey, value: scalar(&c.Trace.Enabled, parseBool)},
		{key: "trace.size", value: scalar(&c.Trace.Size, parseSize), initial: "16 MiB"},
		{key: adminsKey, value: list(&c.Trace.Admins, ident.ParseUser)},
	}
}

// checkTrace applies the defaults of the demo, whose published passwords
// applyDemo has already kept on loopback.
func (l *loader) checkTrace() error {
	if !l.Demo {
		return nil
	}
	if _, set := l.origins[traceEnabledKey]; !set {
		l.Trace.Enabled = true
	}
	if _, set := l.origins[adminsKey]; !set {
		l.Trace.Admins = []ident.User{demo.Users(l.Domain)[0].ID}
	}
	return nil
}
