package xsd

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

// simpleType is a set of values: those of its base that pass its own checks.
type simpleType struct {
	base *simpleType
	// keepSpace is set for the string types that do not collapse white space.
	keepSpace bool
	numeric   bool
	unique    bool // an xs:ID
	valid     func(value string) bool
	expected  string // describes the valid values; follows "expected" in a message
}

// restrict derives a type by one more check.
func (t *simpleType) restrict(expected string, valid func(string) bool) *simpleType {
	derived := *t
	derived.base, derived.expected, derived.valid = t, expected, valid
	return &derived
}

func (t *simpleType) normalise(text string) string {
	if t.keepSpace {
		return text
	}
	return collapse(text)
}

// failedType returns the type whose check a normalised value fails, or nil. It picks the most derived
// one, whose description is the most precise.
func (t *simpleType) failedType(value string) *simpleType {
	for ; t != nil; t = t.base {
		if t.valid != nil && !t.valid(value) {
			return t
		}
	}
	return nil
}

func (t *simpleType) derivesFrom(ancestor *simpleType) bool {
	return t != nil && (t == ancestor || t.base.derivesFrom(ancestor))
}

func isSpace(r rune) bool { return r == ' ' || r == '\n' || r == '\t' || r == '\r' }

func collapse(text string) string {
	if all(text, func(c byte) bool { return c > ' ' }) {
		return text
	}
	var out strings.Builder
	for word := range strings.FieldsFuncSeq(text, isSpace) {
		if out.Len() > 0 {
			out.WriteByte(' ')
		}
		out.WriteString(word)
	}
	return out.String()
}

func (c *compiler) namedSimpleType(n node, reference string) *simpleType {
	name := c.nameIn(n, reference)
	if name.Space == schemaNamespace {
		if t := c.set.builtins[name.Local]; t != nil {
			return t
		}
		c.fail(n, "the built-in type %s is not supported", name.Local)
	} else if found, ok := c.find(n, "simpleType", reference); ok {
		return c.simpleType(found)
	}
	return &simpleType{}
}

func (c *compiler) simpleType(n node) *simpleType {
	if !c.enter(n) {
		return &simpleType{}
	}
	defer delete(c.open, n)
	switch how := n.children(); {
	case len(how) != 1:
		c.fail(n, "it needs one restriction or union")
		return &simpleType{}
	case how[0].kind() == "union":
		return c.union(how[0])
	default:
		return c.restriction(how[0])
	}
}

func (c *compiler) union(n node) *simpleType {
	var members []*simpleType
	for reference := range strings.FieldsSeq(n.Get("memberTypes")) {
		members = append(members, c.namedSimpleType(n, reference))
	}
	for _, inline := range n.children() {
		members = append(members, c.simpleType(inline))
	}
	var words []string
	for _, member := range members {
		words = append(words, member.expected)
	}
	return &simpleType{keepSpace: true, expected: alternatives(words), valid: func(text string) bool {
		return slices.ContainsFunc(members, func(t *simpleType) bool { return t.failedType(t.normalise(text)) == nil })
	}}
}

func (c *compiler) restriction(n node) *simpleType {
	t := c.namedSimpleType(n, n.Get("base"))
	t = t.restrict(t.expected, nil)
	values := map[string][]string{}
	for _, facet := range n.children() {
		values[facet.kind()] = append(values[facet.kind()], facet.Get("value"))
		t = c.restrictSize(t, facet)
	}
	if low, high := values["minInclusive"], values["maxInclusive"]; low != nil || high != nil {
		t = c.restrictRange(t, n, strings.Join(low, " "), strings.Join(high, " "))
	}
	if patterns := values["pattern"]; patterns != nil {
		t = c.restrictPattern(t, n, strings.Join(patterns, "|"))
	}
	if allowed := values["enumeration"]; allowed != nil {
		if !t.derivesFrom(c.set.builtins["string"]) {
			c.fail(n, "an enumeration is supported on string types only")
		}
		var words []string
		for _, value := range allowed {
			words = append(words, fmt.Sprintf("%q", value))
		}
		t = t.restrict(alternatives(words), func(value string) bool { return slices.Contains(allowed, value) })
	}
	return t
}

// restrictSize applies a facet that counts digits or characters, and no other.
func (c *compiler) restrictSize(t *simpleType, facet node) *simpleType {
	kind := facet.kind()
	if kind != "totalDigits" && kind != "minLength" && kind != "maxLength" {
		return t
	}
	limit := c.count(facet, "value")
	switch isText := t.derivesFrom(c.set.builtins["string"]) || t.derivesFrom(c.set.builtins["anyURI"]); {
	case kind == "totalDigits" && t.numeric:
		return t.restrict(fmt.Sprintf("a number of at most %d digits", limit), func(value string) bool {
			d, _ := parseDecimal(value)
			return len(d.whole)+len(d.fraction) <= limit
		})
	case kind == "minLength" && isText:
		return t.restrict(fmt.Sprintf("%d or more characters", limit), func(v string) bool {
			return utf8.RuneCountInString(v) >= limit
		})
	case kind == "maxLength" && isText:
		return t.restrict(fmt.Sprintf("at most %d characters", limit), func(v string) bool {
			return utf8.RuneCountInString(v) <= limit
		})
	}
	c.fail(facet, "not supported on this type")
	return t
}

func (c *compiler) restrictRange(t *simpleType, n node, low, high string) *simpleType {
	for _, bound := range []string{low, high} {
		if bound != "" && (!t.numeric || t.failedType(bound) != nil) {
			c.fail(n, "the bound %q is not a number of the base type", bound)
		}
	}
	if t.derivesFrom(c.set.builtins["integer"]) {
		return t.between("a whole number", low, high)
	}
	return t.between("a number", low, high)
}

// unsupportedSyntax matches the constructs that Go and XML Schema interpret differently: anchors, class
// subtraction and the Unicode-wide escapes.
var unsupportedSyntax = regexp.MustCompile(`\\[icICwW]|-\[.*\]\]|\$|(^|[^\[\\])\^`)

func (c *compiler) restrictPattern(t *simpleType, n node, pattern string) *simpleType {
	re, err := regexp.Compile(`^(?:` + strings.ReplaceAll(pattern, `\d`, `\p{Nd}`) + `)$`)
	if err != nil || unsupportedSyntax.MatchString(pattern) {
		c.fail(n, "the pattern %q is not supported", pattern)
		return t
	}
	return t.restrict("a value of the form "+pattern, re.MatchString)
}

// alternatives writes "a, b or c".
func alternatives(words []string) string {
	if last := len(words) - 1; last > 0 {
		return strings.Join(words[:last], ", ") + " or " + words[last]
	}
	return strings.Join(words, "")
}
