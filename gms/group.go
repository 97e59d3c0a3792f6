package gms

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/docstore"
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
	// members is sorted in advance, to shorten the transaction that indexes it.
	members     []ident.User
	template    func() *redact.Template // for readers without the member list
	regroupedAt document.RegroupedPlace
}

// setParsed sets the parsed policy, and derives the other unstored fields from the tree of the
// body.
func (g *groupRecord) setParsed(parsed *policy.Group, doc *xmltree.Document) {
	g.policy, g.members = parsed, memberIDs(parsed)
	g.template, g.regroupedAt = memberTemplate(parsed.ID, g.Body), document.FindRegroupedPlace(doc)
}

func memberTemplate(id ident.Group, body string) func() *redact.Template {
	return sync.OnceValue(func() *redact.Template {
		return docstore.FromTree(body, func(doc *xmltree.Document) *redact.Template {
			return redact.NewTemplate(doc, memberPolicy{id})
		})
	})
}

// inherit copies the path and the creator from the record that this one replaces.
func (g *groupRecord) inherit(earlier *groupRecord) {
	g.XUI, g.Name, g.Creator = earlier.XUI, earlier.Name, earlier.Creator
}

// parsed returns the group's policy, or nil for a nil record.
func (g *groupRecord) parsed() *policy.Group {
	if g == nil {
		return nil
	}
	return g.policy
}

func (g *groupRecord) userPath() xcap.Path {
	return xcap.Path{AUID: document.GroupAUID, Tree: xcap.Users, XUI: g.XUI, Name: g.Name}
}

func pathByID(auid string, id ident.Group) xcap.Path {
	return xcap.Path{AUID: auid, Tree: xcap.Global, Folder: byGroupID, Name: string(id)}
}

func isByID(at xcap.Path) bool { return at.Tree == xcap.Global && at.Folder == byGroupID }

// canonicalGroupPath also accepts the folder byGroup, which some clients ask for.
func canonicalGroupPath(at xcap.Path) xcap.Path {
	if at.Tree == xcap.Global && (at.Folder == byGroupID || at.Folder == "byGroup") {
		at.Folder, at.Name = byGroupID, docstore.CanonicalID(at.Name)
	}
	return docstore.CanonicalXUI(at)
}

// groups is the usage of group documents (TS 24.481 7.2).
type groups struct {
	server        *Server
	table         *store.Table[ident.Group, groupRecord]
	byUserPath    *store.Index[string, ident.Group, groupRecord]
	byMember      *store.Index[ident.User, ident.Group, groupRecord] // by its ID in any service
	bySubordinate *store.Index[ident.Group, ident.Group, groupRecord]
	byCreator     *store.Index[ident.User, ident.Group, groupRecord]
	// byNonMemberReader indexes the groups by the users who may be able to read them without being
	// members.
	byNonMemberReader *store.Index[ident.User, ident.Group, groupRecord]
}

func loadGroups(s *Server) (*groups, error) {
	table, err := store.NewTable(s.config.Store, "groups", func(_ ident.Group, record *groupRecord) error {
		doc, err := xmltree.Borrow(record.Body)
		if err != nil {
			return err
		}
		defer doc.Release()
		parsed, err := document.ReadGroup(doc, s.parser.Options(true))
		if err == nil {
			record.setParsed(parsed, doc)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	g := &groups{server: s, table: table}
	g.byUserPath = store.NewIndex(table, func(_ ident.Group, record *groupRecord) []string {
		return []string{record.userPath().String()}
	})
	g.byMember = store.NewIndex(table, func(_ ident.Group, record *groupRecord) []ident.User {
		return slices.Clone(record.members)
	})
	g.byCreator = store.NewIndex(table, func(_ ident.Group, record *groupRecord) []ident.User {
		if record.Creator == "" {
			return nil
		}
		return []ident.User{record.Creator}
	})
	g.byNonMemberReader = store.NewIndex(table, func(_ ident.Group, record *groupRecord) []ident.User {
		return record.nonMemberReaders()
	})
	g.bySubordinate = store.NewIndex(table, func(_ ident.Group, record *groupRecord) []ident.Group {
		return slices.Clone(record.policy.Subordinates)
	})
	table.OnWrite(func(tx *store.Tx, id ident.Group, before, after *groupRecord) {
		for _, observer := range s.observers {
			observer.GroupChanged(tx, id, before.parsed(), after.parsed())
		}
	})
	table.Follow(g.committed)
	return g, nil
}

// memberIDs lists the members' IDs in all services, in order and each once.
func memberIDs(group *policy.Group) []ident.User {
	ids := make([]ident.User, 0, group.Rosters[service.MCPTT].Len())
	for _, svc := range service.All {
		for id := range group.Members(svc) {
			hasMember := func(earlier service.ID) bool { return group.HasMember(earlier, id) }
			if !slices.ContainsFunc(service.All[:svc], hasMember) {
				ids = append(ids, id)
			}
		}
	}
	slices.Sort(ids)
	return ids
}

func (g *groups) usage() xcap.Usage[*access.Caller] {
	return xcap.Usage[*access.Caller]{
		AUID: document.GroupAUID, Types: []string{groupType}, Namespace: document.ListServiceNS,
		Others: []string{
			document.GroupInfoNS, document.ExtensionNS, commonPolicyNS, omaPolicyNS,
			"urn:oma:xml:xdm:extensions", gmopNS,
		},
		Canonical: canonicalGroupPath, Reader: g, Writer: g,
		Post: g.post, PostType: gmopType, OpenToDelete: g.openToDelete,
		Divert: g.divert, Watched: g.server.partnerCache.follow,
	}
}

// committed notifies the watchers of everything that is derived from the group.
func (g *groups) committed(id ident.Group, before, after *groupRecord) {
	s := g.server
	if g.notifyWatchers(cmp.Or(after, before)); before != nil && after != nil && before.userPath() != after.userPath() {
		g.notifyWatchers(before)
	}
	s.cms.GroupCommitted(before.parsed(), after.parsed())
	if before != nil && len(before.policy.Regrouped) > 0 {
		// A user who joins or leaves a constituent gains or loses access to its temporary group.
		var temporary *groupRecord
		s.config.Store.View(func(r store.Reader) { temporary = g.table.Get(r, before.policy.Regrouped[0].Into) })
		if temporary != nil {
			g.notifyWatchers(temporary)
		} else {
			s.xcap.Changed(pathByID(document.GroupAUID, before.policy.Regrouped[0].Into))
		}
	}
	s.dynamic.GroupCommitted(id, after != nil)
}

func (g *groups) notifyWatchers(record *groupRecord) {
	id := record.policy.ID
	for _, at := range [...]xcap.Path{pathByID(document.GroupAUID, id), record.userPath(), pathByID(keysAUID, id)} {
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

// find returns the record at either of its paths, or nil.
func (g *groups) find(r store.Reader, at xcap.Path) *groupRecord {
	if isByID(at) {
		return g.table.Get(r, ident.Group(at.Name))
	}
	for _, record := range g.byUserPath.Find(r, at.String()) {
		return record
	}
	return nil
}

// Read implements xcap.Reader.
func (g *groups) Read(r store.Reader, who *access.Caller, at xcap.Path) (*xcap.Document, error) {
	if who.Partner() != nil {
		return g.readByPartner(r, who, at)
	}
	if err := who.NeedsGroupScope(); err != nil {
		return nil, err
	}
	switch record := g.find(r, at); {
	case record != nil && (g.server.access.ReadsAll(who) || record.ownedBy(who)):
		return &xcap.Document{ETag: record.ETag, Body: record.Body}, nil
	case g.server.inOtherUsersTree(who, at) && !g.server.access.ReadsAll(who):
		return nil, access.Forbid("the tree of %s is only for its owner; read a group at global/byGroupID/ID", at.XUI)
	case record == nil:
		return g.readForeign(r, who, at)
	default:
		return g.view(r, who, at, record)
	}
}

// view returns a group's document as it is shown to a caller who does not own it.
func (g *groups) view(r store.Reader, who *access.Caller, at xcap.Path, record *groupRecord) (*xcap.Document, error) {
	group, now := record.policy, time.Now()
	doc := &xcap.Document{
		ETag: record.ETag, Body: record.Body, SecretXUI: at.Tree == xcap.Users, Until: group.NextValidityChange(now),
	}
	visible := visibilityFor(group, who, now)
	if visible == notVisible && g.server.inConstituent(r, group, who) {
		visible = ownEntryOnly
	}
	switch visible {
	case notVisible:
		refusal := access.Forbid("%s: %s is not a member, its owner or one of its retrievers", groupAt(at), who)
		refusal.Until = doc.Until
		return nil, refusal
	case ownEntryOnly:
		showOwnParts(doc, record.template, who)
		// A rule's validity period can switch a reader between this view and the whole document
		// without a write, so the two need different entity tags.
		if slices.ContainsFunc(group.Rules, func(rule policy.Rule) bool { return len(rule.Validities) > 0 }) {
			doc.ETag += "-part"
		}
	case wholeDocument:
	}
	return doc, nil
}

// groupAt names a group in a refusal, using only what the request itself contained.
func groupAt(at xcap.Path) string {
	if isByID(at) {
		return "group " + at.Name
	}
	return "the group in " + at.String()
}

// List implements xcap.Reader. Its cost is proportional to the groups that the caller can read.
func (g *groups) List(r store.Reader, who *access.Caller, collection xcap.Path) (paths []xcap.Path) {
	candidates := map[ident.Group]*groupRecord{}
	if g.server.access.ReadsAll(who) || who.Partner() != nil && who.ID() == "" {
		maps.Insert(candidates, g.table.All(r))
	} else {
		for _, id := range who.IDs {
			maps.Insert(candidates, g.byMember.Find(r, id))
			maps.Insert(candidates, g.byNonMemberReader.Find(r, id))
		}
		for _, record := range slices.Collect(maps.Values(candidates)) {
			for _, element := range record.policy.Regrouped {
				if temporary := g.table.Get(r, element.Into); temporary != nil {
					candidates[element.Into] = temporary
				} else if at := pathByID(document.GroupAUID, element.Into); !slices.Contains(paths, at) {
					paths = append(paths, at)
				}
			}
		}
	}
	for _, id := range slices.Sorted(maps.Keys(candidates)) {
		paths = append(paths, pathByID(document.GroupAUID, id), candidates[id].userPath())
	}
	return slices.DeleteFunc(paths, func(at xcap.Path) bool { return !collection.Contains(at) })
}
