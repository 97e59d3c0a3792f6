package document

import (
	"strings"

	"github.com/beevik/etree"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

const (
	// derivedAttribute is the attribute, in our namespace, of a group that WithGroups adds.
	derivedAttribute = "derived"
	// derivedIndex is the index of a list that is added to hold such groups. Theirs
	// follow it, away from the stored ones, so that those can come and go without
	// another entry reusing their index.
	derivedIndex = 1000
)

// WithGroups returns a stored profile as it is served: with those of the groups
// that it does not list added to OnNetwork. All else keeps its bytes. They come
// first, so that a stored group can be appended or removed by its position.
func WithGroups(svc service.ID, profile *xmltree.Document, groups []*policy.Group, servers Settings) string {
	listed, taken := map[ident.Group]bool{}, map[int]bool{}
	for _, e := range listedGroups(svc, profile.Root) {
		id, _ := ident.ParseGroup(groupURI(e)) // a malformed one matches no group
		listed[id], taken[number(e.Parent.Get("index"))] = true, true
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
	onNetwork := node{etree.NewElement("OnNetwork")}.index(derivedIndex)
	index := derivedIndex
	entries := addGroupInfo(onNetwork, svc, missing, derivedIndex, servers, func() int {
		for index++; taken[index]; {
			index++
		}
		return index
	})
	parent, after, added := profile.Root, "Common", []*etree.Element{onNetwork.Element}
	space := svc.Names().ProfileNS
	outer, _ := groupSteps(svc)
	if lists := path(profile.Root, space, "OnNetwork", outer); svc == service.MCPTT && len(lists) > 0 {
		parent, after, added = lists[0], "", entries
	} else if stored := profile.Root.Child(space, "OnNetwork"); stored != nil {
		parent, after, added = stored, "", onNetwork.ChildElements()
	}
	prefix := prefixes[ExtensionNS]
	if prefix == parent.Prefix {
		prefix += "_"
	}
	for _, e := range entries {
		node{e}.attr("xmlns:"+prefix, ExtensionNS).attr(prefix+":"+derivedAttribute, "true")
	}
	return splice(profile.Source, parent, after, added)
}

// WithoutDerived removes the groups that WithGroups added, from a profile that may have been edited
// since. It also returns those groups.
func WithoutDerived(svc service.ID, profile *xmltree.Document) (source string, dropped []ident.Group) {
	derived := map[*xmltree.Element]bool{}
	for _, uri := range listedGroups(svc, profile.Root) {
		entry := uri.Parent
		if svc != service.MCPTT {
			entry = entry.Parent
		}
		if mark := entry.Attr(xmltree.Name{Space: ExtensionNS, Local: derivedAttribute}); mark != nil && isTrue(mark.Value) {
			id, _ := ident.ParseGroup(groupURI(uri))
			derived[entry], dropped = true, append(dropped, id)
		}
	}
	if len(dropped) == 0 {
		return profile.Source, nil
	}
	root := profile.Root
	content := contentWithout(profile.Source, root, derived)
	return profile.Source[:root.ContentStart] + content + profile.Source[root.ContentEnd:], dropped
}

// contentWithout returns e's content without the derived elements, their
// indentation, and the lists that were added only to hold them.
func contentWithout(source string, e *xmltree.Element, derived map[*xmltree.Element]bool) string {
	var out strings.Builder
	from := e.ContentStart
	for _, child := range e.Children {
		content, gone := "", derived[child]
		if !gone {
			if content = contentWithout(source, child, derived); len(content) == child.ContentEnd-child.ContentStart {
				continue
			}
			gone = strings.TrimSpace(content) == "" && len(child.Attrs) == 1 && number(child.Get("index")) == derivedIndex
		}
		if gone {
			out.WriteString(strings.TrimRight(source[from:child.Start], " \t\r\n"))
		} else {
			out.WriteString(source[from:child.ContentStart] + content + source[child.ContentEnd:child.End])
		}
		from = child.End
	}
	if from == e.ContentStart {
		return source[from:e.ContentEnd]
	}
	return out.String() + source[from:e.ContentEnd]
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
		head, tail = strings.TrimSuffix(head, "/>")+">", "</"+parent.Tag()+">"+tail
	}
	var out strings.Builder
	out.WriteString(head)
	for _, e := range elements {
		setPrefix(e, parent.Prefix)
		out.WriteString(indentation)
		e.WriteTo(&out, &writeSettings)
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
