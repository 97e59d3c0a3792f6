package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// loader fills in a Config from its sources.
type loader struct {
	*Config
	table     []setting
	flags     *pflag.FlagSet
	variables map[string]string
	origins   map[string]string // where each key was last set, for errors
}

// Load reads the settings from parsed flags (see AddFlags; nil for none), an
// environment in the form of os.Environ, and the file that either names. The
// warnings are for the user.
func Load(flags *pflag.FlagSet, environ []string) (c *Config, warnings []string, err error) {
	c = new(Config)
	l := loader{Config: c, table: c.settings(), flags: flags, variables: map[string]string{}, origins: map[string]string{}}
	for _, entry := range environ {
		// An empty variable is how compose files and scripts leave one unset.
		if name, text, _ := strings.Cut(entry, "="); strings.HasPrefix(name, variablePrefix) && text != "" {
			l.variables[name] = text
		}
	}
	for _, step := range []func() error{l.applyDefaults, l.applyFile, l.applyOverrides, l.derivePSIs, l.check, l.applyDemo,
		l.checkPeers, l.checkCluster, l.checkLogin, l.checkTrace} {
		if err := step(); err != nil {
			return nil, nil, err
		}
	}
	return c, l.unknownVariables(), nil
}

func (l *loader) applyDefaults() error {
	for _, s := range l.table {
		if s.initial == "" {
			continue
		}
		if err := s.value(textNode(s.initial), ""); err != nil {
			return fmt.Errorf("the default of %s: %w", s.key, err)
		}
	}
	return nil
}

func (l *loader) applyFile() error {
	file := l.table[slices.IndexFunc(l.table, func(s setting) bool { return s.key == configKey })]
	if err := l.override(file); err != nil || l.File == "" {
		return err
	}
	lines, err := readFile(l.File, l.table)
	for key, line := range lines {
		l.origins[key] = fmt.Sprintf("%s:%d", l.File, line)
	}
	return err
}

func (l *loader) applyOverrides() error {
	for _, s := range l.table {
		if err := l.override(s); err != nil {
			return err
		}
	}
	return nil
}

// override applies the setting's flag or else its variable, if it has either.
func (l *loader) override(s setting) error {
	origin, text := l.givenFlag(s.flag)
	if origin == "" {
		for _, name := range s.variables() {
			other, ok := l.variables[name]
			if !ok {
				continue
			}
			if origin != "" && other != text {
				return fmt.Errorf("%s and %s are the same setting, but differ: unset one", origin, name)
			}
			origin, text = name, other
		}
	}
	if origin == "" {
		return nil
	}
	l.origins[s.key] = origin
	if err := s.value(textNode(text), ""); err != nil {
		return fmt.Errorf("%s: %w", origin, err)
	}
	return nil
}

func (l *loader) givenFlag(name string) (origin, text string) {
	if l.flags == nil || !l.flags.Changed(name) {
		return "", ""
	}
	given := l.flags.Lookup(name).Value
	if repeated, ok := given.(pflag.SliceValue); ok {
		return "--" + name, strings.Join(repeated.GetSlice(), ",")
	}
	return "--" + name, given.String()
}

func (l *loader) unknownVariables() []string {
	var warnings []string
	known := []string{"MCXD_SERVER", "MCXD_TOKEN"} // of the admin commands
	for _, s := range l.table {
		known = append(known, s.variables()...)
	}
	for _, name := range slices.Sorted(maps.Keys(l.variables)) {
		if !slices.Contains(known, name) {
			warnings = append(warnings,
				fmt.Sprintf("ignoring the unknown variable %q: the nearest known one is %s", name, nearest(name, known)))
		}
	}
	return warnings
}

// refuse makes an error about a key that was set, and says where.
func (l *loader) refuse(key, problem string) error {
	return fmt.Errorf("%s: %s %s", l.origins[key], key, problem)
}
