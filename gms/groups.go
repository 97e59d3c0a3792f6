package gms

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"mcxd/gms/internal/redact"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

const (
	groupType = "application/vnd.oma.poc.groups+xml"
	byGroupID = "byGroupID"

	commonPolicyNS = "urn:ietf:params:xml:ns:common-policy"
	omaPolicyNS    = "urn:oma:xml:xdm:common-policy"
)

var groupRoot = xmltree.Name{Space: document.ListServiceNS, Local: "group"}

// groupRecord is a group document. Its key is the group ID.
type groupRecord struct {
	// XUI and Name place the document in the users tree.
	XUI  string `cbor:"1,keyasint"`
	Name string `cbor:"2,keyasint"`
	// Creator owns the document too, unless an admin created it.
	Creator ident.User `cbor:"3,keyasint,omitempty"`
	ETag    string     `cbor:"4,keyasint"`
	Body    string     `cbor:"5,keyasint"`

	policy *policy.Group
	// members is sorted beforehand, to spare the transaction that indexes it.
	members   []ident.User
	plan      func() *redact.Plan // for readers without the member list
	markPlace document.MarkPlace
}

// setMeaning derives the rest of the record from the tree of its body.
func (g *groupRecord) setMeaning(meaning *policy.Group, doc *xmltree.Document) {
	g.policy, g.members = meaning, memberIDs(meaning)
	g.plan, g.markPlace = memberPlan(meaning.ID, g.Body), document.FindMarkPlace(doc)
}

func memberPlan(id ident.Group, body string) func() *redact.Plan {
	return sync.OnceValue(func() *redact.Plan {
		return rewrite(body, func(doc *xmltree.Document) *redact.Plan { return redact.NewPlan(doc, memberJudge{id}) })
	})
}

// succeed gives the record the place and the creator of the one that it replaces.
func (g *groupRecord) succeed(earlier *groupRecord) {
	g.XUI, g.Name, g.Creator = earlier.XUI, earlier.Name, earlier.Creator
}

// meaning accepts a nil record.
func (g *groupRecord) meaning() *policy.Group {
	if g == nil {
		return nil
	}
	return g.policy
}

func (g *groupRecord) home() xcap.Path {
	return xcap.Path{AUID: document.GroupAUID, Tree: xcap.Users, XUI: g.XUI, Name: g.Name}
}

func pathByID(auid string, id ident.Group) xcap.Path {
	return xcap.Path{AUID: auid, Tree: xcap.Global, Folder: byGroupID, Name: string(id)}
}

func isByID(at xcap.Path) bool { return at.Tree == xcap.Global && at.Folder == byGroupID }

// canonicalGroupPath also takes byGroup, which some clients ask for.
func canonicalGroupPath(at xcap.Path) xcap.Path {
	if at.Tree == xcap.Global && (at.Folder == byGroupID || at.Folder == "byGroup") {
		at.Folder, at.Name = byGroupID, canonicalID(at.Name)
	}
	return canonicalXUI(at)
}

// groups is the usage of group documents (TS 24.481 7.2).
type groups struct {
	server        *Server
	table         *store.Table[ident.Group, groupRecord]
	byHome        *store.Index[string, ident.Group, groupRecord]
	byMember      *store.Index[ident.User, ident.Group, groupRecord] // by its ID in any service
	bySubordinate *store.Index[ident.Group, ident.Group, groupRecord]
	byCreator     *store.Index[ident.User, ident.Group, groupRecord]
	// byOverseer has whoever else may be able to read a group.
	byOverseer *store.Index[ident.User, ident.Group, groupRecord]
}

func loadGroups(s *Server) (*groups, error) {
	table, err := store.NewTable(s.config.Store, "groups", func(_ ident.Group, record *groupRecord) error {
		doc, err := xmltree.Borrow(record.Body)
		if err != nil {
			return err
		}
		defer doc.Release()
		meaning, err := document.ReadGroup(doc, s.reading(true))
		if err == nil {
			record.setMeaning(meaning, doc)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	g := &groups{server: s, table: table}
	g.byHome = store.NewIndex(table, func(_ ident.Group, record *groupRecord) []string { return []string{record.home().String()} })
	g.byMember = store.NewIndex(table, func(_ ident.Group, record *groupRecord) []ident.User { return slices.Clone(record.members) })
	g.byCreator = store.NewIndex(table, func(_ ident.Group, record *groupRecord) []ident.User {
		if record.Creator == "" {
			return nil
		}
		return []ident.User{record.Creator}
	})
	g.byOverseer = store.NewIndex(table, func(_ ident.Group, record *groupRecord) []ident.User { return record.overseers() })
	g.bySubordinate = store.NewIndex(table, func(_ ident.Group, record *groupRecord) []ident.Group {
		return slices.Clone(record.policy.Subordinates)
	})
	table.OnWrite(func(tx *store.Tx, id ident.Group, before, after *groupRecord) {
		for _, observer := range s.observers {
			observer.GroupChanged(tx, id, before.meaning(), after.meaning())
		}
	})
	table.Follow(g.announce)
	return g, nil
}

// memberIDs lists the members' IDs in all services, in order and each once.
func memberIDs(group *policy.Group) []ident.User {
	ids := make([]ident.User, 0, group.Rosters[service.MCPTT].Len())
	for _, svc := range service.All {
		for id := range group.Members(svc) {
			if !slices.ContainsFunc(service.All[:svc], func(earlier service.ID) bool { return group.HasMember(earlier, id) }) {
				ids = append(ids, id)
			}
		}
	}
	slices.Sort(ids)
	return ids
}

func (g *groups) usage() xcap.Usage[*caller] {
	return xcap.Usage[*caller]{
		AUID: document.GroupAUID, Types: []string{groupType}, Namespace: document.ListServiceNS,
		Others:    []string{document.GroupInfoNS, document.ExtensionNS, commonPolicyNS, omaPolicyNS, "urn:oma:xml:xdm:extensions", gmopNS},
		Canonical: canonicalGroupPath, Reader: g, Writer: g, Post: g.post, PostType: gmopType, OpenToDelete: g.openToDelete,
		Divert: g.divert, Watched: g.server.mirrors.follow,
	}
}

// announce tells whoever follows something that is derived from the group.
func (g *groups) announce(id ident.Group, before, after *groupRecord) {
	s := g.server
	if g.changed(cmp.Or(after, before)); before != nil && after != nil && before.home() != after.home() {
		g.changed(before)
	}
	for _, p := range s.profiles {
		p.groupChanged(before.meaning(), after.meaning())
	}
	if before != nil && len(before.policy.Regrouped) > 0 {
		// Whoever joins or leaves a constituent gains or loses its temporary group.
		var temporary *groupRecord
		s.config.Store.View(func(r store.Reader) { temporary = g.table.Get(r, before.policy.Regrouped[0].Into) })
		if temporary != nil {
			g.changed(temporary)
		} else {
			s.xcap.Changed(pathByID(document.GroupAUID, before.policy.Regrouped[0].Into))
		}
	}
	s.dynamic.groupChanged(id, after != nil)
	s.statuses.groupChanged(id, after != nil)
}

func (g *groups) changed(record *groupRecord) {
	for _, at := range [...]xcap.Path{pathByID(document.GroupAUID, record.policy.ID), record.home(), pathByID(keysAUID, record.policy.ID)} {
		g.server.xcap.Changed(at)
	}
}

func (g *groups) ids() (ids []ident.Group) {
	g.server.config.Store.View(func(r store.Reader) {
		for id := range g.table.All(r) {
			ids = append(ids, id)
		}
	})
	return ids
}

// find gives the record at either of its paths, or nil.
func (g *groups) find(r store.Reader, at xcap.Path) *groupRecord {
	if isByID(at) {
		return g.table.Get(r, ident.Group(at.Name))
	}
	for _, record := range g.byHome.Find(r, at.String()) {
		return record
	}
	return nil
}

// Read implements xcap.Reader.
func (g *groups) Read(r store.Reader, who *caller, at xcap.Path) (*xcap.Document, error) {
	if who.partner() != nil {
		return g.readByPartner(r, who, at)
	}
	if err := needsGroupScope(who); err != nil {
		return nil, err
	}
	switch record := g.find(r, at); {
	case record != nil && (g.server.readsAll(who) || record.ownedBy(who)):
		return &xcap.Document{ETag: record.ETag, Body: record.Body}, nil
	case g.server.inOthersTree(who, at) && !g.server.readsAll(who):
		return nil, forbid("the tree of %s is only for its owner; read a group at global/byGroupID/ID", at.XUI)
	case record == nil:
		return g.readForeign(r, who, at)
	default:
		return g.view(r, who, at, record)
	}
}

// view gives a group as a caller sees it who does not own it.
func (g *groups) view(r store.Reader, who *caller, at xcap.Path, record *groupRecord) (*xcap.Document, error) {
	group, now := record.policy, time.Now()
	doc := &xcap.Document{ETag: record.ETag, Body: record.Body, SecretXUI: at.Tree == xcap.Users, Until: group.NextValidityChange(now)}
	sight := sightOf(group, who, now)
	if sight == seesNothing && g.server.inConstituent(r, group, who) {
		sight = seesItself
	}
	switch sight {
	case seesNothing:
		refusal := forbid("%s: %s is not a member, its owner or one of its retrievers", groupAt(at), who)
		refusal.Until = doc.Until
		return nil, refusal
	case seesItself:
		showOwnParts(doc, record.plan, who)
		// The clock alone can take a reader from this view to the whole document.
		if slices.ContainsFunc(group.Rules, func(rule policy.Rule) bool { return len(rule.Validities) > 0 }) {
			doc.ETag += "-part"
		}
	case seesAll:
	}
	return doc, nil
}

// groupAt names a group in a refusal by no more than the caller has said.
func groupAt(at xcap.Path) string {
	if isByID(at) {
		return "group " + at.Name
	}
	return "the group in " + at.String()
}

func showOwnParts(doc *xcap.Document, plan func() *redact.Plan, who *caller) {
	ids := who.IDs[:]
	doc.View, doc.Render = viewName(ids), func() string { return plan().View(ids) }
}

// List implements xcap.Reader. Its cost follows what the caller can read.
func (g *groups) List(r store.Reader, who *caller, collection xcap.Path) (paths []xcap.Path) {
	candidates := map[ident.Group]*groupRecord{}
	if g.server.readsAll(who) || who.partner() != nil && who.id() == "" {
		maps.Insert(candidates, g.table.All(r))
	} else {
		for _, id := range who.IDs {
			maps.Insert(candidates, g.byMember.Find(r, id))
			maps.Insert(candidates, g.byOverseer.Find(r, id))
		}
		for _, record := range slices.Collect(maps.Values(candidates)) {
			for _, mark := range record.policy.Regrouped {
				if temporary := g.table.Get(r, mark.Into); temporary != nil {
					candidates[mark.Into] = temporary
				} else if at := pathByID(document.GroupAUID, mark.Into); !slices.Contains(paths, at) {
					paths = append(paths, at)
				}
			}
		}
	}
	for _, id := range slices.Sorted(maps.Keys(candidates)) {
		paths = append(paths, pathByID(document.GroupAUID, id), candidates[id].home())
	}
	return slices.DeleteFunc(paths, func(at xcap.Path) bool { return !collection.Contains(at) })
}
