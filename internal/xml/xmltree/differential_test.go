package xmltree

import (
	"encoding/xml"
	"errors"
	"flag"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"mcxd/internal/test/testenv"
)

var mutations = flag.Int("mutations", 4000, "mutated documents to compare with xmllint")

var insertions = []string{
	"<", ">", "/", "&", ";", `"`, "'", "=", ":", " ", "\n", "\r", "-", "--", "?", "!", "]]>", "x", "1", "é", "·",
	"×", "\x01", "\x7f",
	"\xff", "\xed\xa0\x80", "\uFFFF", "\uFEFF", "<b/>", "</a>", "<p:b/>", "<!-- c -->", "<?pi?>",
	"<![CDATA[<]]>", "&amp;", "&#65;",
	"&#x0B;", "&#X41;", "&e;", ` k="1"`, ` p:k="1"`, ` xmlns:p="u:2"`, ` xmlns:p=""`, ` xmlns=""`, "xml", "xmlns",
}

func mutate(random *rand.Rand, source string) string {
	at := random.IntN(len(source) + 1)
	end := min(at+random.IntN(4), len(source))
	switch random.IntN(4) {
	case 0:
		return source[:at] + source[end:]
	case 1:
		return source[:end] + source[at:]
	default:
		return source[:at] + insertions[random.IntN(len(insertions))] + source[at:]
	}
}

// onlyWeRefuse are the reasons for which we mean to be stricter than xmllint.
var onlyWeRefuse = []string{
	"a DOCTYPE is not accepted",
	"declares the encoding",
	// libxml2 lets version="1." and a missing space before standalone pass, which
	// production 23 does not.
	"the XML declaration is malformed",
}

// onlyXmllintRefuses is its check that a namespace name is a URI, which
// Namespaces in XML 1.0, section 8, leaves to the processor.
func onlyXmllintRefuses(complaint string) bool {
	return strings.Contains(complaint, "is not a valid URI")
}

func TestVerdictsMatchXmllint(t *testing.T) {
	var sources []string
	for _, c := range slices.Concat(illFormed, wellFormed) {
		sources = append(sources, c.source)
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range *mutations {
		seed := pidf
		if random.IntN(4) > 0 {
			seed = wellFormed[random.IntN(len(wellFormed))].source
		}
		sources = append(sources, mutate(random, seed))
	}
	agreed := map[bool]int{}
	for i, complaints := range testenv.XMLLint(t, sources) {
		_, err := Parse(sources[i])
		switch passes := len(slices.DeleteFunc(slices.Clone(complaints), onlyXmllintRefuses)) == 0; {
		case passes == (err == nil):
			agreed[passes]++
		case passes && slices.ContainsFunc(onlyWeRefuse, func(reason string) bool {
			return strings.Contains(err.Error(), reason)
		}):
		default:
			t.Errorf("%q\nwe say: %v\nxmllint says: %q", sources[i], err, complaints)
		}
	}
	t.Logf("of %d, both accept %d and both refuse %d", len(sources), agreed[true], agreed[false])
	if min(agreed[true], agreed[false]) < len(sources)/5 {
		t.Error("too few of one verdict to prove anything")
	}
}

// FuzzParse checks that each element's offsets cut out that very element.
func FuzzParse(f *testing.F) {
	for _, c := range slices.Concat(illFormed, wellFormed) {
		f.Add(c.source)
	}
	f.Fuzz(func(t *testing.T, source string) {
		doc, err := Parse(source)
		if err != nil {
			if fault, ok := errors.AsType[*Error](err); !ok || fault.Line < 1 || !utf8.ValidString(fault.Reason) {
				t.Fatalf("a bad error: %q", err)
			}
			return
		}
		for open := []*Element{doc.Root}; len(open) > 0; open = append(open[1:], open[0].Children...) {
			e := open[0]
			again, err := ParseFragment(source[e.Start:e.End], e.Parent)
			if err != nil || outline(again.Root) != outline(e) {
				t.Fatalf("%q is not %s: %v", source[e.Start:e.End], outline(e), err)
			}
			for _, a := range e.Attrs {
				if value, err := ParseAttrValue(source[a.ValueStart : a.End-1]); err != nil || value != a.Value {
					t.Fatalf("%q is not %q: %v", source[a.Start:a.End], a.Value, err)
				}
			}
		}
	})
}

// FuzzEscape checks that we and encoding/xml both read back what was escaped.
func FuzzEscape(f *testing.F) {
	for _, text := range insertions {
		f.Add(" a" + text + "\t")
	}
	f.Fuzz(func(t *testing.T, text string) {
		want := strings.Map(func(r rune) rune {
			if !isChar(r) {
				return utf8.RuneError
			}
			return r
		}, text)
		source := "<a k='" + Escape(text) + `' l="` + Escape(text) + `">` + Escape(text) + "</a>"
		var theirs struct {
			Text string `xml:",chardata"`
		}
		err := xml.Unmarshal([]byte(source), &theirs)
		a := mustParse(t, source).Root
		if err != nil || theirs.Text != want || a.Text != want || a.Get("k") != want || a.Get("l") != want {
			t.Errorf("%q came back as %s and %q: %v", text, outline(a), theirs.Text, err)
		}
	})
}
