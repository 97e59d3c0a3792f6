package xmltree

import (
	"fmt"
	"reflect"
	"runtime"
	"strings"
	"testing"
)

// numbered repeats a format, with the count as its argument.
func numbered(format string, n int) string {
	var out strings.Builder
	for i := range n {
		fmt.Fprintf(&out, format, i)
	}
	return out.String()
}

func nested(depth int) string { return strings.Repeat("<a>", depth) + strings.Repeat("</a>", depth) }

// inScope puts content where n prefixes, from p000 on, are declared.
func inScope(n int, content string) string {
	for i := n; i > 0; i -= 100 {
		var declarations string
		for j := max(0, i-100); j < i; j++ {
			declarations += fmt.Sprintf(` xmlns:p%03d="u:%0*d"`, j, MaxNamespace-2, j)
		}
		content = "<a" + declarations + ">" + content + "</a>"
	}
	return content
}

func TestLimits(t *testing.T) {
	for limit, document := range map[int]func(n int) string{
		MaxDepth:      nested,
		MaxAttributes: func(n int) string { return `<a xmlns="u:x"` + numbered(` k%d=""`, n-1) + "/>" },
		MaxBindings:   func(n int) string { return inScope(n, "") },
		MaxNamespace:  func(n int) string { return `<a xmlns="` + strings.Repeat("u", n) + `"/>` },
	} {
		mustParse(t, document(limit))
		if fault := refusal(t, document(limit+1)); !strings.Contains(fault.Reason, fmt.Sprint(limit)) {
			t.Errorf("%q does not name the limit of %d", fault, limit)
		}
	}
}

func TestMessagesAreShort(t *testing.T) {
	fault := refusal(t, "<"+strings.Repeat("é", 1<<16)+">")
	if len(fault.Reason) > 400 || !strings.HasSuffix(fault.Reason, "is not closed") {
		t.Errorf("%d bytes: %.500s", len(fault.Reason), fault.Reason)
	}
}

// worstCaseDocuments returns the documents of about that size that cost the parser the most time or memory.
func worstCaseDocuments(size int) map[string]string {
	fill := func(piece string) string { return strings.Repeat(piece, size/len(piece)) }
	inRoot := func(piece string) string { return "<a>" + fill(piece) + "</a>" }
	return map[string]string{
		"tiny elements":   inRoot("<b/>"),
		"deep":            inRoot(nested(MaxDepth - 1)),
		"attributes":      inRoot("<b" + numbered(` k%03d=""`, MaxAttributes) + "/>"),
		"declarations":    inRoot("<b" + numbered(` xmlns:p%03d="u"`, MaxAttributes) + "/>"),
		"far prefix":      inScope(MaxBindings, fill("<p000:b/>")),
		"long namespaces": inScope(MaxAttributes, fill("<b"+numbered(` p%03d:k=""`, MaxAttributes)+"/>")),
		"references":      inRoot("&amp;"),
		"broken text":     inRoot("x<!---->"),
		"false tags":      inRoot(`<b k=""><!--` + strings.Repeat("<=", 5000) + "--></b>"),
	}
}

func allocated(run func()) int {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	run()
	runtime.ReadMemStats(&after)
	return int(after.TotalAlloc - before.TotalAlloc)
}

func TestMemoryIsBounded(t *testing.T) {
	for name, source := range worstCaseDocuments(128 << 10) {
		if n := allocated(func() { mustParse(t, source) }); n > 64*len(source) {
			t.Errorf("%s: %d bytes allocated for %d", name, n, len(source))
		}
	}
	source, fault := "<a>"+strings.Repeat("<b/>", 4<<20)+"</a>", new(Error)
	n := allocated(func() { fault = refusal(t, source) })
	if n > 256<<20 || !strings.Contains(fault.Reason, fmt.Sprint(MaxNodes)) {
		t.Errorf("16 MB of tiny elements: %d bytes allocated, and %q", n, fault)
	}
}

// BenchmarkCostly shows the time to be linear: the rate does not fall with the size.
func BenchmarkCostly(b *testing.B) {
	for _, megabytes := range []int{1, 16} {
		for name, source := range worstCaseDocuments(megabytes << 20) {
			b.Run(fmt.Sprintf("%s/%dMB", name, megabytes), func(b *testing.B) {
				b.ReportAllocs()
				b.SetBytes(int64(len(source)))
				for b.Loop() {
					_, _ = Parse(source) // some exceed MaxNodes
				}
			})
		}
	}
}

const pidf = usualDeclaration + `
<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:mcpttPI10="urn:3gpp:ns:mcpttPresInfo:1.0"` +
	` entity="sip:alice@mcx.example">
  <tuple id="urn:uuid:00000000-0000-4000-8000-000000000001">
    <status>
      <mcpttPI10:affiliation group="sip:fire-north@mcx.example"/>
      <mcpttPI10:affiliation group="sip:fire-south@mcx.example"/>
    </status>
  </tuple>
  <mcpttPI10:p-id>5f0c2a9e41d7</mcpttPI10:p-id>
</presence>`

func BenchmarkParsePIDF(b *testing.B) {
	b.ReportAllocs()
	b.SetBytes(int64(len(pidf)))
	for b.Loop() {
		if _, err := Parse(pidf); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkBorrowPIDF(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		doc, err := Borrow(pidf)
		if err != nil {
			b.Fatal(err)
		}
		doc.Release()
	}
}

// An earlier parse may have filled the arena, failed in the middle of it, or overflowed it.
func TestBorrowedTreesShowNothingOfEarlierOnes(t *testing.T) {
	large := "<a>" + numbered(`<b k="%d" l="x">text<c/></b>`, arenaSize)
	for _, c := range wellFormed {
		for _, source := range []string{large + "</a>", c.source, large, c.source, pidf[:len(pidf)/2], c.source, pidf} {
			want, refusal := Parse(source)
			got, err := Borrow(source)
			if !reflect.DeepEqual(err, refusal) || err == nil && !reflect.DeepEqual(got.Root, want.Root) {
				t.Fatalf("%.80q is read differently: %v", source, err)
			}
			if err == nil {
				got.Release()
			}
		}
	}
}
