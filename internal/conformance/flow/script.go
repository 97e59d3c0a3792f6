// Package flow plays flow scripts against a server. A script is the trace of one
// procedure: what each device sends, and what it must receive.
// testdata/flows/README.md describes the language.
//
// Load reads a Script, and Run plays it against a Target, which stands for the
// server. Failures go to a ua.Reporter. Neither needs the package testing, so a
// command can play scripts too.
//
// A script is a list of steps. Most files of this package hold one family of
// steps: the patterns, and the function that each one calls. A new procedure
// needs a new file, and a line in families or forms.
package flow

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"mcxd/internal/conformance/ua"
)

// Script is a parsed flow.
type Script struct {
	// Services are those for which it must be run.
	Services []ua.Service
	// OneProcess says why it cannot be run with the GMS apart, if it cannot.
	OneProcess string

	path  string
	steps []*step
}

// step is one line of a script, with the lines that continue it.
type step struct {
	line  int
	text  string
	block []string // the lines that start with |
	edits []string // those that start with ~
}

// kind is a form of step. do gets the groups of the pattern.
type kind struct {
	pattern *regexp.Regexp
	do      func(r *run, match []string)
}

func on(pattern string, do func(*run, []string)) kind {
	return kind{regexp.MustCompile("^" + pattern + "$"), do}
}

func families() []kind {
	return slices.Concat(serverSteps, documentSteps, deviceSteps, httpSteps, regroupSteps, alertSteps,
		aliasSteps, dynamicSteps, callSteps, exchangeSteps, notifySteps, affiliationSteps, locationSteps)
}

// Load reads a script.
func Load(path string) (*Script, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	s := &Script{path: path, Services: ua.Services}
	for i, line := range strings.Split(string(text), "\n") {
		line = strings.TrimSpace(line)
		only, limits := strings.CutPrefix(line, "only ")
		reason, whole := strings.CutPrefix(line, "one process: ")
		switch {
		case line == "" || line[0] == '#':
		case whole:
			s.OneProcess = reason
		case limits:
			s.Services = slices.DeleteFunc(slices.Clone(ua.Services), func(svc ua.Service) bool {
				return !slices.Contains(list(only), string(svc))
			})
			if len(s.Services) != len(list(only)) {
				return nil, fmt.Errorf("%s:%d: %q is no list of services", path, i+1, only)
			}
		case line[0] != '|' && line[0] != '~':
			s.steps = append(s.steps, &step{line: i + 1, text: line})
		case len(s.steps) == 0:
			return nil, fmt.Errorf("%s:%d: there is no step to continue", path, i+1)
		default:
			s.steps[len(s.steps)-1].continueWith(line[0], strings.TrimPrefix(line[1:], " "))
		}
	}
	return s, nil
}

func (s *step) continueWith(mark byte, text string) {
	if mark == '|' {
		s.block = append(s.block, text)
	} else {
		s.edits = append(s.edits, text)
	}
}

// arguments are the words of a step, and its key=value options.
type arguments struct {
	words   []string
	options map[string]string
}

// parse reads arguments. The step fails if it leaves an option unused.
func (r *run) parse(text string) *arguments {
	a := &arguments{options: map[string]string{}}
	for _, word := range strings.Fields(text) {
		if key, value, ok := strings.Cut(word, "="); ok {
			a.options[key] = value
		} else {
			a.words = append(a.words, word)
		}
	}
	r.parsed = append(r.parsed, a)
	return a
}

// take consumes an option and returns its value, or "".
func (a *arguments) take(key string) string {
	defer delete(a.options, key)
	return a.options[key]
}

// list splits at commas. "none" is the empty list.
func list(text string) []string {
	if text == "" || text == "none" {
		return nil
	}
	return strings.Split(text, ",")
}

// uris returns the IDs of users or groups.
func uris[T ~string](names []string) []T {
	ids := make([]T, len(names))
	for i, name := range names {
		ids[i] = T(uri(name))
	}
	return ids
}

// uri completes a name, and leaves a URI as it is.
func uri(name string) string {
	if strings.Contains(name, ":") {
		return name
	}
	return ua.URI(name)
}
