package cms

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strconv"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/docstore"
	"mcxd/gms/internal/packed"
	"mcxd/internal/admin"
	"mcxd/internal/auth/token"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// userRecord holds a user's profiles in one service. Its key is the user's ID.
// No two have the same index, so there are at most 256.
type userRecord struct {
	// Profiles starts with the default one.
	Profiles []profileRecord `cbor:"1,keyasint"`
}

type profileRecord struct {
	Name string      `cbor:"1,keyasint"`
	ETag string      `cbor:"2,keyasint"`
	Body packed.Text `cbor:"3,keyasint"`

	policy *policy.Profile
}

// all accepts a nil record, as do defaultProfile and without.
func (u *userRecord) all() []profileRecord {
	if u == nil {
		return nil
	}
	return u.Profiles
}

func (u *userRecord) defaultProfile() *policy.Profile {
	if u == nil {
		return nil
	}
	return u.Profiles[0].policy
}

func (u *userRecord) without(name string) []profileRecord {
	return slices.DeleteFunc(slices.Clone(u.all()), func(p profileRecord) bool { return p.Name == name })
}

// byPreference puts pre-selected profiles first, and then the lower index.
func byPreference(a, b profileRecord) int {
	switch {
	case a.policy.Preselected == b.policy.Preselected:
		return cmp.Compare(a.policy.Index, b.policy.Index)
	case a.policy.Preselected:
		return -1
	}
	return 1
}

// Profiles is the application usage of one service's user profiles (TS 24.484).
type Profiles struct {
	server *Server
	svc    service.ID
	table  *store.Table[ident.User, userRecord]
	packer packed.Packer
}

func loadProfiles(s *Server, svc service.ID) (*Profiles, error) {
	p := &Profiles{server: s, svc: svc}
	table, err := store.NewTable(s.config.Store, "profiles-"+svc.String(), p.restore)
	if err != nil {
		return nil, err
	}
	p.table = table
	table.OnWrite(func(tx *store.Tx, user ident.User, before, after *userRecord) {
		if before.defaultProfile() != after.defaultProfile() {
			for _, observer := range s.observers {
				observer.ProfileChanged(tx, svc, user, before.defaultProfile(), after.defaultProfile())
			}
		}
	})
	table.Follow(func(user ident.User, before, after *userRecord) {
		for _, profile := range slices.Concat(before.all(), after.all()) {
			s.config.Watchers.Changed(p.Path(user, profile.Name))
		}
		s.config.Watchers.Changed(p.Path(user, policy.DefaultProfileName))
	})
	return p, nil
}

func (p *Profiles) restore(_ ident.User, user *userRecord) error {
	for i := range user.Profiles {
		record := &user.Profiles[i]
		doc, err := xmltree.Borrow(record.Body.String())
		if err != nil {
			return err
		}
		record.Body = p.packer.Pack(doc.Source)
		record.policy, err = document.ReadProfile(p.svc, doc, p.server.config.Parser.Options(true))
		if doc.Release(); err != nil {
			return err
		}
	}
	return nil
}

// Default returns the policy of the user's default profile, or nil if the user has no profile.
func (p *Profiles) Default(r store.Reader, user ident.User) *policy.Profile {
	return p.table.Get(r, user).defaultProfile()
}

// StoredDefault returns the user's default profile as it is stored, without the derived groups.
// If the user has none, the document is empty and the path is where the first one belongs.
func (p *Profiles) StoredDefault(r store.Reader, user ident.User) (xcap.Path, admin.Document) {
	if all := p.table.Get(r, user).all(); len(all) > 0 {
		return p.Path(user, all[0].Name), admin.Document{ETag: all[0].ETag, Body: all[0].Body.String()}
	}
	return p.Path(user, document.ProfileName(p.svc, 1)), admin.Document{}
}

// Usage returns the application usage.
func (p *Profiles) Usage() xcap.Usage[*access.Caller] {
	names := p.svc.Names()
	return xcap.Usage[*access.Caller]{
		AUID: names.ProfileAUID, Types: []string{names.ProfileType}, Namespace: names.ProfileNS,
		Canonical: docstore.CanonicalXUI, Reader: p, Writer: p,
	}
}

// Path returns the path of one of the user's profiles.
func (p *Profiles) Path(user ident.User, name string) xcap.Path {
	return xcap.Path{AUID: p.svc.Names().ProfileAUID, Tree: xcap.Users, XUI: string(user), Name: name}
}

// groupChanged notifies the watchers of each profile whose list of groups has changed.
func (p *Profiles) groupChanged(before, after *policy.Group) {
	if !p.server.config.Watchers.HasWatchers(p.svc.Names().ProfileAUID) {
		return
	}
	renamed := before != nil && after != nil && before.Name != after.Name
	var users []ident.User
	for _, pair := range [][2]*policy.Group{{before, after}, {after, before}} {
		if from, other := pair[0], pair[1]; from != nil {
			for user := range from.Members(p.svc) {
				if other == nil || renamed && from == after || !other.HasMember(p.svc, user) {
					users = append(users, user)
				}
			}
		}
	}
	if len(users) == 0 {
		return
	}
	paths := make([]xcap.Path, 0, 2*len(users))
	p.server.config.Store.View(func(r store.Reader) {
		for _, user := range users {
			paths = append(p.appendPaths(paths, user, p.table.Get(r, user)), p.Path(user, policy.DefaultProfileName))
		}
	})
	for _, at := range paths {
		p.server.config.Watchers.Changed(at)
	}
}

func (p *Profiles) appendPaths(paths []xcap.Path, user ident.User, record *userRecord) []xcap.Path {
	for _, profile := range record.all() {
		paths = append(paths, p.Path(user, profile.Name))
	}
	return paths
}

// Read implements xcap.Reader. It checks access before it looks for the document, so that a caller
// cannot learn which other users exist.
func (p *Profiles) Read(r store.Reader, who *access.Caller, at xcap.Path) (*xcap.Document, error) {
	if err := who.NeedsScope(token.ConfigManagement, p.svc); err != nil {
		return nil, err
	}
	if at.XUI != string(who.IDs[p.svc]) && !p.server.config.Access.ReadsAll(who) {
		return nil, access.Forbid("only its user, an admin or an MC server may read a user profile")
	}
	doc, user := p.served(r, at), ident.User(at.XUI)
	// A server cannot know the name of a user's default profile, so it may ask for an alias.
	// Collections do not list the alias.
	if doc == nil && at == p.Path(user, policy.DefaultProfileName) && p.server.config.Access.ReadsAll(who) {
		if all := p.table.Get(r, user).all(); len(all) > 0 {
			doc = p.served(r, p.Path(user, all[0].Name))
			doc.Alias = true
		}
	}
	return doc, nil
}

// served returns a profile with the user's groups added. Its entity tag is that of the stored
// document, followed by a hash of what is added.
func (p *Profiles) served(r store.Reader, at xcap.Path) *xcap.Document {
	user := ident.User(at.XUI)
	all := p.table.Get(r, user).all()
	i := slices.IndexFunc(all, func(profile profileRecord) bool { return p.Path(user, profile.Name) == at })
	if i < 0 {
		return nil
	}
	stored, system := &all[i], p.server.config.System
	doc := &xcap.Document{ETag: stored.ETag, Body: stored.Body.String()}
	listed := make(map[ident.Group]bool, len(stored.policy.Groups))
	for _, id := range stored.policy.Groups {
		listed[id] = true
	}
	groups := p.server.config.Groups.GroupsOf(r, p.svc, user)
	groups = slices.DeleteFunc(groups, func(group *policy.Group) bool { return listed[group.ID] })
	if len(groups) == 0 {
		return doc
	}
	added := []byte(system.XCAPRoot + " " + string(system.GMS) + " " + system.TokenEndpoint + " " + system.KMS)
	for _, group := range groups {
		added = strconv.AppendQuote(append(added, group.ID...), group.Name)
	}
	sum := sha256.Sum256(added)
	doc.ETag += "-" + hex.EncodeToString(sum[:8])
	doc.Render = func() string {
		return docstore.FromTree(stored.Body.String(), func(tree *xmltree.Document) string {
			return document.WithGroups(p.svc, tree, groups, system)
		})
	}
	return doc
}

// List implements xcap.Reader.
func (p *Profiles) List(r store.Reader, who *access.Caller, collection xcap.Path) (paths []xcap.Path) {
	if collection.XUI == "" && p.server.config.Access.ReadsAll(who) {
		for user, record := range p.table.All(r) {
			paths = p.appendPaths(paths, user, record)
		}
	} else {
		user := cmp.Or(ident.User(collection.XUI), who.IDs[p.svc])
		paths = p.appendPaths(nil, user, p.table.Get(r, user))
	}
	return slices.DeleteFunc(paths, func(at xcap.Path) bool { return !collection.Contains(at) })
}
