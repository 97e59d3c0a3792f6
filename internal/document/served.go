package document

import (
	"strings"

	"github.com/beevik/etree"

	"mcxd/internal/ident"
	"mcxd/internal/policy"
	"mcxd/internal/service"
	"mcxd/internal/xmltree"
)

// WithGroups gives a stored profile as it is served: with those of the groups
// that it does not list added to OnNetwork. All else keeps its bytes.
func WithGroups(svc service.ID, profile *xmltree.Document, groups []*policy.Group, servers Settings) string {
	listed, lastIndex := map[ident.Group]bool{}, 0
	for _, e := range listedGroups(svc, profile.Root) {
		id, _ := ident.ParseGroup(groupURI(e)) // a malformed one matches no group
		listed[id] = true
		const farIndex = 1 << 30 // leaves room to count on
		if index := number(e.Parent.Get("index")); index < farIndex {
			lastIndex = max(lastIndex, index)
		}
	}
	var missing []*policy.Group
	for _, group := range groups {
		if !listed[group.ID] {
			listed[group.ID], missing = true, append(missing, group)
		}
	}
	if len(missing) == 0 {
		return profile.Source
	}
	onNetwork := node{etree.NewElement("OnNetwork")}.index(1)
	addGroupInfo(onNetwork, svc, missing, lastIndex+1, servers)

	space := svc.Names().ProfileNS
	outer, inner := groupSteps(svc)
	if lists := path(profile.Root, space, "OnNetwork", outer); svc == service.MCPTT && len(lists) > 0 {
		return splice(profile.Source, lists[0], inner, onNetwork.ChildElements()[0].ChildElements())
	}
	if stored := profile.Root.Child(space, "OnNetwork"); stored != nil {
		return splice(profile.Source, stored, outer, onNetwork.ChildElements())
	}
	return splice(profile.Source, profile.Root, "Common", []*etree.Element{onNetwork.Element})
}

// splice puts elements into parent, in its namespace: behind its last child
// called after, or else first. Each gets the indentation of its neighbour.
func splice(source string, parent *xmltree.Element, after string, elements []*etree.Element) string {
	at, indentation := parent.ContentStart, ""
	if len(parent.Children) > 0 {
		indentation = spaceBefore(source, parent.Children[0].Start)
		indentation = indentation[max(0, len(indentation)-maxIndentation):]
	}
	if siblings := parent.All(parent.Name.Space, after); len(siblings) > 0 {
		at = siblings[len(siblings)-1].End
	}
	head, tail := source[:at], source[at:]
	if parent.ContentStart == parent.End { // <a/>
		head, tail = strings.TrimSuffix(head, "/>")+">", "</"+tagName(parent)+">"+tail
	}
	var out strings.Builder
	out.WriteString(head)
	for _, e := range elements {
		setPrefix(e, parent.Prefix)
		out.WriteString(indentation)
		e.WriteTo(&out, &writing)
	}
	out.WriteString(tail)
	return out.String()
}

func setPrefix(e *etree.Element, prefix string) {
	e.Space = prefix
	for _, child := range e.ChildElements() {
		setPrefix(child, prefix)
	}
}
