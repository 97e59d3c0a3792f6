package xsd

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"mcxd/internal/xml/xmltree"
)

const (
	unbounded = math.MaxInt
	// maxCopies bounds a counted repetition, which needs a state for each count.
	maxCopies = 256
)

// particle is an element, a wildcard, or a sequence or choice of parts.
type particle struct {
	min, max int
	element  *element
	wildcard *wildcard
	choice   bool
	parts    []*particle
}

// state is a position in a content model: the element or wildcard that matched
// last (Glushkov's construction). XML Schema's rule of unique particle
// attribution makes the automaton deterministic as it is.
type state struct {
	element  *element
	wildcard *wildcard
	next     []*state
	final    bool
}

func (s *state) matches(name xmltree.Name) bool {
	if s.element != nil {
		return s.element.name.Local == name.Local && s.element.name.Space == name.Space
	}
	return s.wildcard.admits(name.Space)
}

// step returns the state after a child of that name, or nil if none is allowed here.
func (s *state) step(name xmltree.Name) *state {
	for _, next := range s.next {
		if next.matches(name) {
			return next
		}
	}
	return nil
}

// fragment is the automaton of a particle: where it may start and end.
type fragment struct {
	first, last []*state
	optional    bool
}

type builder struct {
	states []*state
	err    error
}

// automaton compiles a content model. A large count of single elements that is
// the whole model becomes a bound on the number of children.
func automaton(model *particle) (start *state, maxChildren int, err error) {
	if model.max > maxCopies && model.max != unbounded && model.choice && !slices.ContainsFunc(model.parts, isCompound) {
		open := *model
		maxChildren, open.max, model = model.max, unbounded, &open
	}
	start = &state{}
	b := builder{states: []*state{start}}
	for _, s := range join(fragment{last: []*state{start}}, b.repeated(model)).last {
		s.final = true
	}
	for _, s := range b.states {
		b.checkUnambiguous(s.next)
	}
	return start, maxChildren, b.err
}

func isCompound(p *particle) bool { return p.max != 1 || p.parts != nil }

func link(from, to []*state) {
	for _, s := range from {
		for _, next := range to {
			if !slices.Contains(s.next, next) {
				s.next = append(s.next, next)
			}
		}
	}
}

// join puts b after a.
func join(a, b fragment) fragment {
	link(a.last, b.first)
	both := fragment{first: a.first, last: b.last, optional: a.optional && b.optional}
	if a.optional {
		both.first = slices.Concat(a.first, b.first)
	}
	if b.optional {
		both.last = slices.Concat(a.last, b.last)
	}
	return both
}

// repeated unrolls from the back: x{2,4} is x,(x,(x,x?)?) and x{2,} is x,x+.
func (b *builder) repeated(p *particle) fragment {
	rest, copies := fragment{optional: true}, p.max
	if p.max == unbounded {
		copies = max(p.min, 1)
	}
	if copies > maxCopies {
		b.err = fmt.Errorf("a count above %d is supported only on a choice of single elements that is the whole content",
			maxCopies)
		return rest
	}
	for i := copies; i > 0; i-- {
		one := b.once(p)
		if p.max == unbounded && i == copies {
			link(one.last, one.first)
		}
		rest = join(one, rest)
		rest.optional = rest.optional || i > p.min
	}
	return rest
}

func (b *builder) once(p *particle) fragment {
	if p.element != nil || p.wildcard != nil {
		only := []*state{{element: p.element, wildcard: p.wildcard}}
		b.states = append(b.states, only[0])
		return fragment{first: only, last: only}
	}
	whole := fragment{optional: !p.choice}
	for _, part := range p.parts {
		if f := b.repeated(part); p.choice {
			whole = fragment{append(whole.first, f.first...), append(whole.last, f.last...), whole.optional || f.optional}
		} else {
			whole = join(whole, f)
		}
	}
	return whole
}

func (b *builder) checkUnambiguous(options []*state) {
	for _, one := range options {
		for _, other := range options {
			switch {
			case one == other:
			case one.element != nil && other.matches(one.element.name):
				b.err = fmt.Errorf("the content is ambiguous: <%s> matches in two places", one.element.name.Local)
			case one.wildcard != nil && other.wildcard != nil:
				b.err = errors.New("the content is ambiguous: two wildcards compete")
			}
		}
	}
}
