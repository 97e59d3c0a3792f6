package document

import (
	"strings"

	"github.com/beevik/etree"

	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// MarkPlace is where a group document has its on-network-regrouped, or would
// have it. With it a mark goes in and out without the document being parsed,
// and no other byte changes.
type MarkPlace struct {
	// source[start:end] is the mark with the white space before it, or empty.
	start, end int
	// room is how many nodes a mark may have if the document is to be read again.
	room int
}

// FindMarkPlace takes a document that ReadGroup has accepted.
func FindMarkPlace(doc *xmltree.Document) MarkPlace {
	list := doc.Root.Child(ListServiceNS, "list-service")
	place := MarkPlace{room: xmltree.MaxNodes - countNodes(doc.Root)}
	if mark := list.Child(GroupInfoNS, "on-network-regrouped"); mark != nil {
		place.start, place.end = mark.Start-len(spaceBefore(doc.Source, mark.Start)), mark.End
		place.room += countNodes(mark)
	} else if len(list.Children) > 0 {
		place.start = list.Children[len(list.Children)-1].End
		place.end = place.start
	}
	const markBindings = 2
	if place.start == 0 || len(doc.Root.Bindings)+len(list.Bindings)+markBindings > xmltree.MaxBindings {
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

// Put gives the document with the mark. ok is false if that would pass a limit
// of package xmltree.
func (p MarkPlace) Put(source string, mark policy.RegroupMark) (marked string, place MarkPlace, ok bool) {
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
	// The mark takes the line ending and the indentation of the element before it.
	line := source[strings.LastIndexByte(source[:p.start], '\n')+1 : p.start]
	indentation := line[:min(len(line)-len(strings.TrimLeft(line, " \t")), maxIndentation)]
	newline := "\n"
	if strings.HasSuffix(source[:p.start-len(line)], "\r\n") {
		newline = "\r\n"
	}
	text := strings.ReplaceAll("\n"+markElement(mark).indented(), "\n", newline+indentation)
	return source[:p.start] + text + source[p.end:], MarkPlace{p.start, p.start + len(text), p.room}, true
}

// Remove undoes Put.
func (p MarkPlace) Remove(source string) (unmarked string, place MarkPlace) {
	return source[:p.start] + source[p.end:], MarkPlace{p.start, p.start, p.room}
}

// markElement declares its own prefixes, so it means the same in any document.
func markElement(mark policy.RegroupMark) node {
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
