package flow

import (
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"

	"mcxd/internal/conformance/ua"
	"mcxd/internal/mc/document"
)

// run is one run of a script. As a ua.Reporter it puts the script's file and
// line before each failure.
type run struct {
	ua.Reporter
	script    *Script
	kinds     []kind
	service   ua.Service
	transport ua.Transport
	step      atomic.Pointer[step] // agents fail from their own goroutines
	parsed    []*arguments
	continued bool // the step has read the lines that continue it

	target   Target
	setup    Setup
	started  bool
	devices  []*device
	profiles map[profileKey]*document.ProfileSpec
	groups   map[string]*group
	areas    map[string]string
	config   document.ServiceSpec
	pid      string // of the latest PUBLISH of affiliations or aliases
	bodies   []ua.Part

	mediaPort int // the first of media.ports
}

// Run plays the script against a new target, for one service. Devices use that transport
// unless the script says otherwise. Run returns every body that the server sent by SIP.
func (s *Script) Run(reporter ua.Reporter, target Target, svc ua.Service, transport ua.Transport) []ua.Part {
	r := &run{
		Reporter: reporter, target: target, setup: defaultSetup(),
		script: s, kinds: families(), service: svc, transport: transport,
		profiles: map[profileKey]*document.ProfileSpec{}, groups: map[string]*group{}, areas: map[string]string{},
	}
	for _, step := range s.steps {
		r.play(step)
	}
	r.step.Store(&step{line: r.step.Load().line, text: "(the end of the flow)"})
	r.barrier()
	if r.server().Finish() {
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

// playShort plays the steps that the current one abbreviates.
func (r *run) playShort(format string, args ...any) {
	outer, parsed := r.step.Load(), r.parsed
	for text := range strings.Lines(fmt.Sprintf(format, args...)) {
		r.play(&step{line: outer.line, text: strings.TrimSpace(text)})
	}
	r.step.Store(outer)
	r.parsed, r.continued = parsed, false
}

func (r *run) Fatalf(format string, args ...any) { r.Reporter.Fatalf("%s", r.locate(format, args)) }

func (r *run) Errorf(format string, args ...any) { r.Reporter.Errorf("%s", r.locate(format, args)) }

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

// lookUp returns what a word of the script names.
func lookUp[T any](r *run, what string, known map[string]T, word string) T {
	value, ok := known[word]
	if !ok {
		r.Fatalf("there is no %s %q", what, word)
	}
	return value
}
