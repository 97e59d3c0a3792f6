package patch

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/test/testenv"
	"mcxd/internal/test/xcaptest"
	"mcxd/internal/xml/xmltree"
)

func diff(t *testing.T, before, after string, limit int) (string, bool) {
	t.Helper()
	a, errA := xmltree.Parse(before)
	b, errB := xmltree.Parse(after)
	if errA != nil || errB != nil {
		t.Fatal(errA, errB)
	}
	return Diff(a, b, limit)
}

func TestOperationsAreSmall(t *testing.T) {
	const list = "<l>\n <e n='1'>a</e>\n <e n='2'/>\n <e n='3'/>\n</l>"
	for _, c := range []struct{ old, now, want string }{
		{"'1'>", `"1" >`, ""},
		{">a<", ">b<", `<replace sel="*/*[1]/text()">b</replace>`},
		{"'2'", "'9'", `<replace sel="*/*[2]/@n">9</replace>`},
		{"<e n='2'/>", "", `<remove sel="*/*[2]"/>`},
		{"\n <e n='2'/>", "", `<remove sel="*/*[2]" ws="before"/>`},
		{"</l>", "<f/></l>", `<add sel="*"><f xmlns=""/></add>`},
		{"'2'/>", "'2'/>\n <f/>", `<add sel="*/*[2]" pos="after">` + "\n " + `<f xmlns=""/></add>`},
		{list, "<l>\n <e n='2'/>\n <e n='3'/>\n <e n='1'>a</e>\n</l>",
			`<add sel="*/*[3]" pos="after">` + "\n " + `<e xmlns="" n='1'>a</e></add><remove sel="*/*[1]" ws="before"/>`},
	} {
		if got, ok := diff(t, list, strings.Replace(list, c.old, c.now, 1), 1000); !ok || got != c.want {
			t.Errorf("%q to %q gave %q, want %q", c.old, c.now, got, c.want)
		}
	}
	for _, after := range []string{"<!-- new -->" + list, list + "<?pi?>", "<l>" + strings.Repeat("<f/>", 100) + "</l>"} {
		if got, ok := diff(t, list, after, 1000); ok {
			t.Errorf("%q gave the patch %q", after, got)
		}
	}
	got, ok := diff(t, "<!-- c -->"+list, "\uFEFF<?xml version='1.0'?>\n<!-- c -->\n"+list+"\n", 1000)
	if !ok || got != "" {
		t.Errorf("a declaration gave %q, %t", got, ok)
	}
}

// generator writes random documents. Two that draw the same numbers write the same.
type generator struct {
	draws []uint32
	out   strings.Builder
}

func (g *generator) pick(options ...string) string {
	draw := g.draws[0]
	g.draws = append(g.draws[1:], draw)
	return options[int(draw)%len(options)]
}

func (g *generator) element(depth int) {
	name := g.pick("a", "a", "a", "b", "p:a")
	g.out.WriteString("<" + name + g.pick("", ` n="1"`, ` n='2'`, ` n="&lt;3&#9;"`) +
		g.pick("", "", ` p:n="1"`, ` xml:lang="en"`) +
		g.pick("", "", "", "", ` xmlns=""`, ` xmlns:p="urn:q"`) + ">")
	if depth == 0 {
		g.out.WriteString(g.pick("", "x", "y &amp; z", " ", "<![CDATA[<]]>"))
	}
	for i := 0; i < 4 && depth > 0; i++ {
		g.out.WriteString(g.pick("", "\n", "\n", "\r\n  ", " ") +
			g.pick("", "", "", "", "", "", "<!-->c-->", "<?p i?>", "", "", "", "", "", "t"))
		start := g.out.String()
		if g.element(depth - 1); g.pick("keep", "keep", "drop") == "drop" {
			g.out.Reset()
			g.out.WriteString(start)
		}
	}
	g.out.WriteString("</" + name + ">")
}

func generate(draws []uint32) string {
	g := generator{draws: slices.Clone(draws)}
	g.element(2)
	return `<r xmlns="urn:r" xmlns:p="urn:p">` + g.out.String() + "</r>"
}

func TestRandomPatchesApply(t *testing.T) {
	random := rand.New(rand.NewPCG(5261, 1))
	const start, end = `<xcap-diff xmlns="urn:ietf:params:xml:ns:xcap-diff" xcap-root="/">`, "</xcap-diff>"
	var all strings.Builder
	for round := range 1500 {
		draws := make([]uint32, 170)
		for i := range draws {
			draws[i] = random.Uint32()
		}
		before := generate(draws)
		for range 1 + round%30 {
			draws[random.IntN(len(draws))] = random.Uint32()
		}
		after := generate(draws)
		operations, ok := diff(t, before, after, 1<<20)
		if !ok {
			t.Fatalf("no patch from\n%s\nto\n%s", before, after)
		}
		report, doc := `<document sel="d">`+operations+"</document>", xcaptest.Parse(t, before)
		if operations != "" {
			doc.Patch(t, xcaptest.Reports(t, start+report+end)[0])
		}
		if doc.String() != xcaptest.Parse(t, after).String() {
			t.Fatalf("from\n%s\nto\n%s\nthe patch\n%s\ngives%v", before, after, operations, doc)
		}
		if round < 200 {
			all.WriteString(report)
		}
	}
	testenv.Validate(t, "xcap/xcap-diff.xsd", []byte(start+all.String()+end))
}

// FuzzDiff checks that the operations are well-formed, and that equal documents have none.
func FuzzDiff(f *testing.F) {
	f.Add("<r><!-- a --><b c='d'/> <?e f?></r>", "<r>\n<b/><b>&amp;<![CDATA[<]]></b></r>")
	f.Fuzz(func(t *testing.T, before, after string) {
		a, errA := xmltree.Parse(before)
		b, errB := xmltree.Parse(after)
		if errA != nil || errB != nil {
			return
		}
		operations, ok := Diff(a, b, 1<<20)
		_, err := xmltree.Parse("<document>" + operations + "</document>")
		if ok && (err != nil || before == after && operations != "") {
			t.Errorf("the operations are %s: %v", operations, err)
		}
	})
}
