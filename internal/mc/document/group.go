package document

import (
	"net/url"
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// ReadGroup returns the policy of a group document (TS 24.481 7.2). Checks that
// need other documents are the caller's: that the ID is free, that subordinate
// groups form no cycle, and who owns the external lists.
func ReadGroup(doc *xmltree.Document, opts Options) (*policy.Group, error) {
	r := groupReader{reader: reader{Options: opts, doc: doc}}
	return r.read(doc.Root)
}

func (r *groupReader) read(root *xmltree.Element) (*policy.Group, error) {
	r.subject, r.group = "group", &policy.Group{}
	lists := root.All(ListServiceNS, "list-service")
	if !root.Is(ListServiceNS, "group") || len(lists) == 0 {
		return nil, r.violation(root, "", "the root must be a <group> with a <list-service>, in the namespace "+ListServiceNS)
	}
	if len(lists) > 1 && !r.Stored {
		return nil, r.violation(lists[1], PhraseOneListService,
			"a second <list-service>; give each group a document of its own")
	}
	id, err := ident.ParseGroup(lists[0].Get("uri"))
	if err != nil {
		v := r.violation(lists[0], PhraseURISyntax, "list-service/@uri: "+err.Error())
		v.kind = ErrGroupID
		return nil, v
	}
	r.group.ID, r.subject = id, "group "+string(id)
	r.listService(lists[0])
	r.checkPlaces(root, inGroup)
	if r.refusal != nil {
		return nil, r.refusal
	}
	return r.group, nil
}

type groupReader struct {
	reader
	group            *policy.Group
	shapeCount       int
	inRegroupRequest bool // the group is in a regroup request, which may leave out the services
}

func (r *groupReader) listService(e *xmltree.Element) {
	g := r.group
	g.Name = strings.Clone(e.Child(ListServiceNS, "display-name").Value())
	g.Disabled = e.Child(GroupInfoNS, "on-network-disabled") != nil
	g.PreconfiguredOnly = boolean(e.Child(GroupInfoNS, "preconfigured-group-use-only"), false)
	for _, svc := range service.All {
		g.Settings[svc], g.Calls[svc] = settings(e, svc), r.callSettings(e, svc)
	}
	g.KeepAffiliated = r.entries(e.All(GroupInfoNS, "forbidden-deaffiliation-FAs"))
	g.KeepLastAffiliated = r.entries(e.All(GroupInfoNS, "forbidden-deaffiliation-if-last-FAs"))
	for _, s := range path(e, omaExtensionsNS, "supported-services", "service") {
		if svc, ok := service.ByICSI(s.Get("enabler")); ok {
			g.Services[svc] = true
		}
	}
	r.members(e.Child(ListServiceNS, "list"))
	for _, rule := range path(e, commonPolicyNS, "ruleset", "rule") {
		g.Rules = append(g.Rules, r.rule(rule))
	}
	g.Permitted = r.area(e.All(GroupInfoNS, "permitted-geographic-area"))
	g.Mandatory = r.area(e.All(GroupInfoNS, "mandatory-geographic-area"))
	r.regroups(e)
	r.extensions(e)
	g.Broadcast = len(g.Subordinates) > 0 || number(e.Child(GroupInfoNS, "level-within-group-hierarchy").Value()) > 0 ||
		number(e.Child(GroupInfoNS, "level-within-user-hierarchy").Value()) > 0
	r.checkFeatures(e)
}

func (r *groupReader) checkFeatures(e *xmltree.Element) {
	for _, child := range e.Children {
		switch {
		case child.Is(omaExtensionsNS, "automatic-group-advertisement") && boolean(child, false):
			r.refuse(child, PhraseAdvertisement, "groups are not advertised; remove <automatic-group-advertisement>")
		case child.Is(omaExtensionsNS, "searchable") && boolean(child, false):
			r.refuse(child, PhraseSearch, "groups cannot be searched; remove <searchable>")
		}
	}
	leftOut := r.inRegroupRequest && e.Child(omaExtensionsNS, "supported-services") == nil
	if r.group.Services == (serviceSet{}) && !leftOut {
		r.refuse(e, "", "no MC service is enabled; "+
			"add <supported-services> (namespace %s) with a <service enabler=%q>, or the same for mcvideo or mcdata",
			omaExtensionsNS, service.MCPTT.Names().ICSI)
	}
}

func settings(e *xmltree.Element, svc service.ID) policy.Settings {
	names := &groupNames[svc]
	return policy.Settings{
		Priority:       priority(e.Child(GroupInfoNS, names.priority).Value()),
		Prearranged:    boolean(e.Child(GroupInfoNS, names.prearranged), false),
		ProtectMedia:   boolean(e.Child(GroupInfoNS, names.protectMedia), true),
		ProtectControl: boolean(e.Child(GroupInfoNS, names.protectControl), true),
	}
}

// callSettings applies the two participant counts to every service, because only the timers and
// encodings have an element for each service.
func (r *groupReader) callSettings(e *xmltree.Element, svc service.ID) policy.CallSettings {
	names := &callNames[svc]
	calls := policy.CallSettings{
		MaxParticipants: number(e.Child(GroupInfoNS, "on-network-max-participant-count").Value()),
		MinAffiliated:   number(e.Child(GroupInfoNS, "on-network-minimum-number-of-affiliated-members").Value()),
		MaxDuration:     r.duration(e.Child(GroupInfoNS, names.maxDuration)),
		HangTimer:       r.duration(e.Child(GroupInfoNS, names.hangTimer)),
	}
	for _, list := range names.encodings {
		for _, encoding := range path(e, GroupInfoNS, list, "encoding") {
			calls.Encodings = append(calls.Encodings, strings.Clone(strings.TrimSpace(encoding.Get("name"))))
		}
	}
	return calls
}

// regroups reads <on-network-temporary> and <on-network-regrouped>. The names of their parts say
// MCPTT in every service.
func (r *groupReader) regroups(e *xmltree.Element) {
	g := r.group
	if temporary := e.Child(GroupInfoNS, "on-network-temporary"); temporary != nil {
		g.Temporary, g.Constituents = true, r.constituents(temporary)
		if slices.Contains(g.Constituents, g.ID) {
			r.refuse(temporary, "", "it is its own constituent; give the temporary group another ID")
		}
	}
	if all := e.All(GroupInfoNS, "on-network-temporary"); len(all) > 1 {
		r.refuse(all[1], "", "a second <on-network-temporary>; remove one")
	}
	for _, mark := range e.All(GroupInfoNS, "on-network-regrouped") {
		into, ok := r.uri(mark, mark.Get("temporary-MCPTT-group-ID"))
		requestor, _ := r.uri(mark, mark.Get("temporary-MCPTT-group-requestor"))
		if ok {
			g.Regrouped = append(g.Regrouped, policy.RegroupMark{
				Into: ident.Group(into), Requestor: ident.User(requestor),
				Constituents: r.constituents(mark), Settings: settings(mark, service.MCPTT),
				SecurityLowered: boolean(mark.Child(ExtensionNS, "security-lowered"), false),
				Unused:          unusedServices(mark),
			})
		}
	}
}

func (r *groupReader) constituents(e *xmltree.Element) []ident.Group {
	ids := path(e, GroupInfoNS, "constituent-MCPTT-group-IDs", "constituent-MCPTT-group-ID")
	return distinct[ident.Group](&r.reader, ids, (*xmltree.Element).Value)
}

// externalList reads an XCAP URI that must lead into a resource-lists document.
func (r *groupReader) externalList(at *xmltree.Element, anchor string) {
	anchor = strings.TrimSpace(anchor)
	documentURI, _, _ := strings.Cut(anchor, "/~~/")
	steps := strings.Split(documentURI, "/")
	tree := slices.IndexFunc(steps, func(step string) bool { return step == "users" || step == "global" })
	if tree < 1 || steps[tree-1] != "resource-lists" || tree+1 == len(steps) {
		r.refuse(at, PhraseListType, "the external list %.200q is not in a resource-lists document; "+
			"write ROOT/resource-lists/users/XUI/NAME/~~/SELECTOR", anchor)
		return
	}
	list := policy.ExternalList{Anchor: strings.Clone(anchor)}
	if steps[tree] == "users" {
		list.Owner = canonicalXUI(steps[tree+1])
	}
	r.group.ExternalLists = append(r.group.ExternalLists, list)
}

func canonicalXUI(step string) string {
	if plain, err := url.PathUnescape(step); err == nil {
		step = plain
	}
	if uri, err := ident.ParseURI(step); err == nil {
		return string(uri)
	}
	return strings.Clone(step)
}
