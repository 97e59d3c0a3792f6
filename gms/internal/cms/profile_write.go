package cms

import (
	"fmt"
	"slices"
	"strings"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/docstore"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// Open implements xcap.Writer. A profile holds its user's rights, so the user
// may not write it.
func (p *Profiles) Open(r store.Reader, who *access.Caller, at xcap.Path) (*xcap.Document, error) {
	if !who.Admin {
		return nil, access.Forbid("only an admin may change a user profile")
	}
	return p.served(r, at), nil
}

// Check implements xcap.Writer. It checks the document as it was sent, so that an error has the
// right line number, and then stores it without its derived groups.
func (p *Profiles) Check(_ *access.Caller, at xcap.Path, doc *xmltree.Document) (xcap.Change, error) {
	parsed, warnings, err := p.parse(at, doc)
	if err != nil {
		return xcap.Change{}, err
	}
	source, dropped := document.WithoutDerived(p.svc, doc)
	if len(dropped) > 0 {
		if doc, err = xmltree.Parse(source); err != nil {
			return xcap.Change{}, err
		}
		if parsed, _, err = p.parse(at, doc); err != nil {
			return xcap.Change{}, err
		}
	}
	var groups []*policy.Group
	p.server.config.Store.View(func(r store.Reader) {
		groups = p.server.config.Groups.GroupsOf(r, p.svc, parsed.User)
		for _, id := range dropped {
			if group := p.server.config.Groups.Group(r, id); group == nil || !group.HasMember(p.svc, parsed.User) {
				warnings = append(warnings, fmt.Sprintf("the entry for %s is not stored, "+
					"because it is marked as derived; to list that group, remove the mark", id))
			}
		}
	})
	body := p.packer.Pack(source)
	change := xcap.Change{Warnings: warnings, Store: func(tx *store.Tx, etag string) error {
		return p.store(tx, doc.Root.Name.Local, profileRecord{strings.Clone(at.Name), etag, body, parsed})
	}}
	if len(groups)+len(dropped) > 0 {
		change.Served = func() string { return document.WithGroups(p.svc, doc, groups, p.server.config.System) }
	}
	return change, nil
}

func (p *Profiles) parse(at xcap.Path, doc *xmltree.Document) (parsed *policy.Profile, warnings []string, err error) {
	if at.Tree != xcap.Users || at.Folder != "" {
		return nil, nil, docstore.NoFolder(at, "users/XUI/NAME")
	}
	root := xmltree.Name{Space: p.svc.Names().ProfileNS, Local: p.svc.String() + "-user-profile"}
	if warnings, err = p.server.config.Parser.Validate(doc, root); err != nil {
		return nil, nil, err
	}
	if parsed, err = document.ReadProfile(p.svc, doc, p.server.config.Parser.Options(false)); err != nil {
		return nil, nil, docstore.ConstraintFailure(err)
	}
	if string(parsed.User) != at.XUI {
		refusal := xcap.Conflict(xcap.ConstraintFailure,
			"XUI-URI is %s, but the document is in the tree of %s; make them the same", parsed.User, at.XUI)
		refusal.Phrase = document.PhraseProfileURI
		return nil, nil, refusal
	}
	return parsed, warnings, nil
}

func (p *Profiles) store(tx *store.Tx, root string, record profileRecord) error {
	user, index := record.policy.User, record.policy.Index
	if p.server.config.Groups.Group(tx, ident.Group(user)) != nil {
		return xcap.Conflict(xcap.ConstraintFailure, "%s is the ID of a group; give the user another", user)
	}
	others := p.table.Get(tx, user).without(record.Name)
	for _, other := range others {
		if other.policy.Index == index {
			refusal := xcap.Conflict(xcap.UniquenessFailure,
				"%s has the user-profile-index %d already; replace that document, or choose another index",
				other.Name, index)
			refusal.Field = root + "/@user-profile-index"
			return refusal
		}
	}
	p.put(tx, user, append(others, record))
	return nil
}

func (p *Profiles) put(tx *store.Tx, user ident.User, all []profileRecord) {
	if len(all) == 0 {
		p.table.Delete(tx, user)
		return
	}
	slices.SortFunc(all, byPreference)
	p.table.Put(tx, user, &userRecord{all})
}

// Delete implements xcap.Writer.
func (p *Profiles) Delete(tx *store.Tx, _ *access.Caller, at xcap.Path) error {
	user := ident.User(at.XUI)
	p.put(tx, user, p.table.Get(tx, user).without(at.Name))
	return nil
}

// DeleteAll deletes all of the user's profiles.
func (p *Profiles) DeleteAll(tx *store.Tx, user ident.User) { p.put(tx, user, nil) }
