package document

import (
	"strings"

	"github.com/beevik/etree"

	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// RegroupedPlace is where a group document has its <on-network-regrouped> element, or would have it. It
// lets the GMS insert and remove that element without parsing the document or changing any other
// byte.
type RegroupedPlace struct {
	// source[start:end] is the element with the white space before it, or empty.
	start, end int
	// room is how many nodes the element may have before the document exceeds xmltree.MaxNodes.
	room int
}

// FindRegroupedPlace locates <on-network-regrouped> in a document that ReadGroup has accepted.
func FindRegroupedPlace(doc *xmltree.Document) RegroupedPlace {
	list := doc.Root.Child(ListServiceNS, "list-service")
	place := RegroupedPlace{room: xmltree.MaxNodes - countNodes(doc.Root)}
	if mark := list.Child(GroupInfoNS, "on-network-regrouped"); mark != nil {
		place.start, place.end = mark.Start-len(spaceBefore(doc.Source, mark.Start)), mark.End
		place.room += countNodes(mark)
	} else if len(list.Children) > 0 {
		place.start = list.Children[len(list.Children)-1].End
		place.end = place.start
	}
	const ownBindings = 2
	if place.start == 0 || len(doc.Root.Bindings)+len(list.Bindings)+ownBindings > xmltree.MaxBindings {
		place.room = 0
	}
	return place
}

func countNodes(e *xmltree.Element) int {
	count := 1 + len(e.Attrs) + len(e.Bindings)
	for _, child := range e.Children {
		count += countNodes(child)
	}
	return count
}

func spaceBefore(source string, at int) string {
	return source[len(strings.TrimRight(source[:at], " \t\r\n")):at]
}

// Put returns the document with the <on-network-regrouped> element. ok is false if the result would
// exceed a limit of package xmltree.
func (p RegroupedPlace) Put(source string, mark policy.RegroupMark) (regrouped string, place RegroupedPlace, ok bool) {
	const fixedNodes = 10 // all but the constituents and the unused services
	nodes := fixedNodes + len(mark.Constituents)
	for _, unused := range mark.Unused {
		if unused {
			nodes += 2
		}
	}
	if nodes > p.room {
		return source, p, false
	}
	// The new element copies the line ending and the indentation of the element before it.
	line := source[strings.LastIndexByte(source[:p.start], '\n')+1 : p.start]
	indentation := line[:min(len(line)-len(strings.TrimLeft(line, " \t")), maxIndentation)]
	newline := "\n"
	if strings.HasSuffix(source[:p.start-len(line)], "\r\n") {
		newline = "\r\n"
	}
	text := strings.ReplaceAll("\n"+regroupedElement(mark).indented(), "\n", newline+indentation)
	return source[:p.start] + text + source[p.end:], RegroupedPlace{p.start, p.start + len(text), p.room}, true
}

// Remove undoes Put.
func (p RegroupedPlace) Remove(source string) (restored string, place RegroupedPlace) {
	return source[:p.start] + source[p.end:], RegroupedPlace{p.start, p.start, p.room}
}

// regroupedElement builds <on-network-regrouped>. The element declares its own prefixes, so
// it is valid in any document.
func regroupedElement(mark policy.RegroupMark) node {
	e := node{etree.NewElement(prefixes[GroupInfoNS] + ":on-network-regrouped")}.
		attr("temporary-MCPTT-group-ID", string(mark.Into)).attr("temporary-MCPTT-group-requestor", string(mark.Requestor))
	addConstituents(e, mark.Constituents)
	names := &groupNames[service.MCPTT]
	e.childIn(GroupInfoNS, names.priority).number(int(mark.Settings.Priority))
	e.childIn(GroupInfoNS, names.protectMedia).boolean(mark.Settings.ProtectMedia)
	e.childIn(GroupInfoNS, names.protectControl).boolean(mark.Settings.ProtectControl)
	if mark.SecurityLowered {
		e.childIn(ExtensionNS, "security-lowered").boolean(true)
	}
	for _, svc := range service.All {
		if mark.Unused[svc] {
			e.childIn(ExtensionNS, "unused-service").attr("service", svc.String())
		}
	}
	return e
}
