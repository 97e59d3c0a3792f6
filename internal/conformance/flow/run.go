package flow

import (
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"mcxd/internal/mc/document"
	"mcxd/internal/test/harness"
)

// run is one run of a script. As a testing.TB it puts the script's file and
// line before each failure.
type run struct {
	testing.TB
	script    *Script
	kinds     []kind
	service   harness.Service
	transport harness.Transport
	step      atomic.Pointer[step] // agents fail from their own goroutines
	parsed    []*arguments
	continued bool // the step has read the lines that continue it

	options  harness.Options
	started  *harness.Server
	devices  []*device
	profiles map[profileKey]*document.ProfileSpec
	groups   map[string]*group
	areas    map[string]string
	config   document.ServiceSpec
	pid      string // of the latest PUBLISH of affiliations or aliases
	bodies   []harness.Part

	mediaPort int // the first of media.ports
}

// Run plays the script for one service, with split on two processes. Devices use that
// transport unless the script says otherwise. It gives every body that came by SIP.
func (s *Script) Run(t testing.TB, svc harness.Service, transport harness.Transport, split bool) []harness.Part {
	options := defaultOptions()
	options.Split = split
	return s.run(t, svc, transport, options)
}

// RunOnNodes is Run on two nodes that share a new database. The devices take turns between them.
func (s *Script) RunOnNodes(t testing.TB, svc harness.Service, transport harness.Transport, database string) {
	options := defaultOptions()
	options.Database = database
	s.run(t, svc, transport, options)
}

func (s *Script) run(t testing.TB, svc harness.Service, transport harness.Transport, options harness.Options) []harness.Part {
	r := &run{
		TB: t, script: s, kinds: families(), service: svc, transport: transport, options: options,
		profiles: map[profileKey]*document.ProfileSpec{}, groups: map[string]*group{}, areas: map[string]string{},
	}
	for _, step := range s.steps {
		r.play(step)
	}
	r.step.Store(&step{line: r.step.Load().line, text: "(the end of the flow)"})
	r.barrier()
	if r.eachProcess((*harness.Server).Stop); r.server().Other == nil { // a node that stops hands over, which notifies
		r.checkNothingWaits()
	}
	return r.bodies
}

func (r *run) play(s *step) {
	r.step.Store(s)
	r.parsed, r.continued = nil, false
	for _, k := range r.kinds {
		match := k.pattern.FindStringSubmatch(s.text)
		if match == nil {
			continue
		}
		k.do(r, match[1:])
		for _, a := range r.parsed {
			if len(a.options) > 0 {
				r.Fatalf("this step has no such option: %v", a.options)
			}
		}
		if !r.continued && len(s.block)+len(s.edits) > 0 {
			r.Fatalf("this step takes no | or ~ lines")
		}
		return
	}
	r.Fatalf("there is no such step")
}

// playShort plays the steps for which the current one is short.
func (r *run) playShort(format string, args ...any) {
	outer, parsed := r.step.Load(), r.parsed
	for text := range strings.Lines(fmt.Sprintf(format, args...)) {
		r.play(&step{line: outer.line, text: strings.TrimSpace(text)})
	}
	r.step.Store(outer)
	r.parsed, r.continued = parsed, false
}

func (r *run) Fatalf(format string, args ...any) { r.TB.Fatalf("%s", r.locate(format, args)) }

func (r *run) Errorf(format string, args ...any) { r.TB.Errorf("%s", r.locate(format, args)) }

func (r *run) locate(format string, args []any) string {
	s := r.step.Load()
	return fmt.Sprintf("\n%s:%d: %s\n%s", r.script.path, s.line, s.text, fmt.Sprintf(format, args...))
}

func (r *run) number(text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		r.Fatalf("%q is no whole number", text)
	}
	return n
}

// lookUp gives what a word of the script names.
func lookUp[T any](r *run, what string, known map[string]T, word string) T {
	value, ok := known[word]
	if !ok {
		r.Fatalf("there is no %s %q", what, word)
	}
	return value
}
