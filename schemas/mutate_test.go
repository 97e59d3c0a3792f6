package schemas

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"mcxd/internal/xml/xmltree"
)

const (
	maxCorners = 15 // the only bound on a count, besides 1, that a small document can reach
	instanceNS = "http://www.w3.org/2001/XMLSchema-instance"
	foreign    = `<x:extra xmlns:x="urn:example:other"/>`
	xsi        = `xmlns:xsi="` + instanceNS + `" xmlns:xs="http://www.w3.org/2001/XMLSchema" `
)

// probes are values that together distinguish all the value types of the schemas.
var probes = []string{"", "x y", "true", "-1", "0", "255", "256", "65536", "16777216", "4294967296", "PT1S", "%"}

// oddValues lie on the edges of those types.
var oddValues = []string{
	"1", "3", "4", "257", "65535", "16777215", "4294967295", "999999", "1000000", "99999999", "100000000",
	"007", "+7", "-0", "1.0", "1.", ".5", ".", "+", "1e3", "0x10", "1 2", "٣", "false", "TRUE", "yes",
	" ", " true ", "\n5\n",
	" PT1S", "P", "PT", "P1Y2M3DT4H5M6.5S", "-P1D", "P1S", "PT1.5M", "P1DT", "P1M1Y", "pt1s", "P-1D", "0a", "0A1", "0g",
	"2030-02-28T24:00:00", "2030-02-29T00:00:00Z", "2028-02-29T23:59:59.5+14:00",
	"2030-01-01T00:00:00+14:01", "2030-01-01",
	"0000-01-01T00:00:00", "2030-13-01T00:00:00", "2030-01-01T00:60:00", "en-GB", "en_GB", "toolongtag", "de-1996", "en-",
	"tel:+15551234", "sip:a b@c", "sip:%61@c", "sip:%6@c", "sip:a@[::1]", "http://[::1]:80/a?b#c",
	"http://a:b/", "http://a/[1]",
	"a#b#c", "1a:b", ":a", "//a@b@c", "é", "first", "second", "_a", "a:b", "DedicatedGroup",
	" DedicatedGroup", "own", "&lt;",
}

var extraAttributes = []string{
	`extra="1"`, `xmlns:x="urn:example:other" x:extra="1"`, `xml:lang="en"`, `xml:lang="?"`, `xml:lang=""`, `index="1"`,
	`xml:space="preserve"`, `xml:space="x"`, `xml:id="first"`, `xml:base="%"`,
	`xmlns:o="urn:oma:xml:xdm:extensions" o:must-understand="maybe"`,
	xsi + `xsi:nil="true"`, xsi + `xsi:nil="false"`, xsi + `xsi:schemaLocation="a b"`, xsi + `xsi:other="1"`,
	xsi + `xsi:type="xs:string"`, xsi + `xsi:type="xs:token"`, xsi + `xsi:type="xs:boolean"`,
	xsi + `xsi:type="xs:unsignedByte"`,
	xsi + `xsi:type="xs:nothing"`, xsi + `xsi:type="unbound:x"`, xsi + `xsi:type="emptyType"`,
}

// editor makes changed copies of a document, by splicing round one element.
type editor struct {
	source string
	*xmltree.Element
}

func qualified(e *xmltree.Element, local string) string {
	return strings.TrimPrefix(e.Prefix+":"+local, ":")
}

func (e editor) splice(start, end int, text string) string {
	return e.source[:start] + text + e.source[end:]
}
func (e editor) whole() string                       { return e.source[e.Start:e.End] }
func (e editor) content() string                     { return e.source[e.ContentStart:e.ContentEnd] }
func (e editor) nameEnd() int                        { return e.Start + 1 + len(qualified(e.Element, e.Name.Local)) }
func (e editor) drop() string                        { return e.splice(e.Start, e.End, "") }
func (e editor) repeat(n int) string                 { return e.splice(e.End, e.End, strings.Repeat(e.whole(), n)) }
func (e editor) setContent(content string) string    { return e.rewrite(e.Name.Local, content) }
func (e editor) addAttribute(text string) string     { return e.splice(e.nameEnd(), e.nameEnd(), " "+text) }
func (e editor) dropAttribute(a xmltree.Attr) string { return e.splice(a.Start, a.End, "") }
func (e editor) setAttribute(a xmltree.Attr, v string) string {
	return e.splice(a.ValueStart, a.End-1, v)
}

func (e editor) rewrite(local, content string) string {
	name, attributes := qualified(e.Element, local), strings.TrimRight(e.source[e.nameEnd():e.ContentStart], "/>")
	return e.splice(e.Start, e.End, fmt.Sprintf("<%s%s>%s</%s>", name, attributes, content, name))
}

func (e editor) moveBefore(other *xmltree.Element) string {
	if other.Start >= e.End {
		return e.splice(e.Start, other.Start, e.source[e.End:other.Start]+e.whole())
	}
	if other.Start < e.Start {
		return e.splice(other.Start, e.End, e.whole()+e.source[other.Start:e.Start])
	}
	return e.source
}

// standalone returns the element as a document of its own.
func (e editor) standalone(root *xmltree.Element) string {
	var declarations strings.Builder
	for _, b := range root.Bindings {
		if e.Element != root {
			fmt.Fprintf(&declarations, " %s=%q", strings.TrimSuffix("xmlns:"+b.Prefix, ":"), b.Space)
		}
	}
	return e.source[e.Start:e.nameEnd()] + declarations.String() + e.source[e.nameEnd():e.End]
}

// sweep returns the changes that show an element's place, count and type.
func (e editor) sweep() []string {
	anyExt := "<" + qualified(e.Element, "anyExt") + "/>"
	changed := []string{e.addAttribute(extraAttributes[0])}
	if e.Parent != nil {
		changed = append(changed, e.drop(), e.repeat(1))
		if sameName := len(e.Parent.All(e.Name.Space, e.Name.Local)); sameName > 1 {
			changed = append(changed, e.repeat(maxCorners-sameName), e.repeat(maxCorners+1-sameName))
		}
		if i := slices.Index(e.Parent.Children, e.Element); i > 0 {
			changed = append(changed, e.moveBefore(e.Parent.Children[i-1]))
		}
	}
	switch {
	case e.Text == "true":
		changed = append(changed, e.setContent("2"), e.setContent("0"), e.setContent(""))
	case e.Text != "":
		for _, value := range probes {
			changed = append(changed, e.setContent(value))
		}
	default:
		for _, added := range []string{foreign, anyExt, anyExt + anyExt, anyExt + foreign, foreign + anyExt} {
			changed = append(changed, e.setContent(e.content()+added))
		}
		changed = append(changed, e.setContent(""), e.addAttribute(extraAttributes[1]))
	}
	for _, a := range e.Attrs {
		changed = append(changed, e.dropAttribute(a), e.setAttribute(a, "%"), e.setAttribute(a, "256"))
	}
	return changed
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

// mutate makes one random change, which may leave the document ill-formed.
func mutate(random *rand.Rand, doc *xmltree.Document) string {
	elements := descendants(doc.Root)
	e, other := editor{doc.Source, pick(random, elements)}, pick(random, elements)
	value := pick(random, pick(random, [][]string{probes, oddValues, oddValues, oddValues}))
	switch choice := random.IntN(14); {
	case choice == 0:
		return e.drop()
	case choice == 1:
		return e.repeat(pick(random, []int{1, 12, 13}))
	case choice == 2 && e.Parent != nil:
		return e.moveBefore(pick(random, e.Parent.Children))
	case choice == 3:
		return e.moveBefore(other)
	case choice == 4:
		return e.rewrite(pick(random, []string{other.Name.Local, e.Name.Local + "x"}), e.content())
	case choice == 5:
		return e.setContent(e.content() + pick(random, []string{
			foreign, `<plain xmlns=""/>`, "words", " ", "<!-- -->", editor{doc.Source, other}.whole(),
		}))
	case choice <= 8:
		return e.addAttribute(pick(random, extraAttributes))
	case len(e.Attrs) > 0:
		return e.setAttribute(pick(random, e.Attrs), value)
	default:
		return e.setContent(value)
	}
}

// descendants lists an element and all below it, in document order.
func descendants(e *xmltree.Element) []*xmltree.Element {
	all := []*xmltree.Element{e}
	for _, child := range e.Children {
		all = append(all, descendants(child)...)
	}
	return all
}
