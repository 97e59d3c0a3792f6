package gms

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/docstore"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// maxGroupsPerCreator bounds the groups that one user has created and not deleted.
const maxGroupsPerCreator = 1000

// Open implements xcap.Writer. Only a caller who sees the whole document may write to it, so the
// response to a write cannot reveal the other members.
func (g *groups) Open(r store.Reader, who *access.Caller, at xcap.Path) (*xcap.Document, error) {
	if err := who.NeedsGroupScope(); err != nil {
		return nil, err
	}
	record := g.find(r, at)
	switch entitled := who.Admin || record != nil && record.ownedBy(who); {
	case !entitled && g.server.inOtherUsersTree(who, at):
		return nil, access.Forbid("%s may write groups only in its own tree and in that of %s",
			who, g.server.sharedXUI())
	case record == nil:
		return nil, g.mayCreate(r, who)
	case !entitled:
		return nil, access.Forbid("%s: only its owner or an admin may change it", groupAt(at))
	case record.policy.Temporary:
		if err := g.server.mayRegroup(r, who, record.policy.Services); err != nil {
			return nil, err
		}
	}
	return &xcap.Document{ETag: record.ETag, Body: record.Body}, nil
}

func (g *groups) mayCreate(r store.Reader, who *access.Caller) error {
	s := g.server
	if !s.hasRight(r, who, policy.CreateGroups, access.AllServices) &&
		!s.hasRight(r, who, policy.Regroup, access.AllServices) {
		return mayNotCreate(who)
	}
	return nil
}

func mayNotCreate(who *access.Caller) error {
	return access.Forbid("%s may not create groups: its user profile lacks allow-create-groups", who)
}

func checkGroupPath(at xcap.Path) error {
	if !isByID(at) && (at.Tree != xcap.Users || at.Folder != "") {
		return docstore.NoFolder(at, "users/XUI/NAME and global/byGroupID/ID")
	}
	return nil
}

// Check implements xcap.Writer.
func (g *groups) Check(who *access.Caller, at xcap.Path, doc *xmltree.Document) (xcap.Change, error) {
	if err := checkGroupPath(at); err != nil {
		return xcap.Change{}, err
	}
	warnings, err := g.server.parser.Validate(doc, groupRoot)
	if err != nil {
		return xcap.Change{}, err
	}
	parsed, err := document.ReadGroup(doc, g.server.parser.Options(false))
	if errors.Is(err, document.ErrGroupID) {
		reason := docstore.ConstraintFailure(err).Reason
		return xcap.Change{Store: func(tx *store.Tx, _ string) error { return g.refuseID(tx, at, reason) }}, nil
	} else if err != nil {
		return xcap.Change{}, docstore.ConstraintFailure(err)
	}
	if len(parsed.ExternalLists) > 0 {
		warnings = append(warnings, fmt.Sprintf(
			"group %s: external lists are stored but not followed, so they add no members and grant nothing",
			parsed.ID))
	}
	record := &groupRecord{Body: doc.Source}
	record.setParsed(parsed, doc)
	return xcap.Change{Warnings: warnings, Store: func(tx *store.Tx, etag string) error {
		record.ETag = etag
		return g.store(tx, who, at, record)
	}}, nil
}

func (g *groups) store(tx *store.Tx, who *access.Caller, at xcap.Path, record *groupRecord) (err error) {
	group := record.policy
	if current := g.find(tx, at); current != nil {
		record.inherit(current)
		err = cmp.Or(checkUpdate(current.policy, group), g.checkConstituent(tx, group), g.checkPartners(group))
	} else {
		err = g.create(tx, who, at, record)
	}
	if err == nil && group.Temporary {
		err = g.server.mayRegroup(tx, who, group.Services)
	}
	if err != nil {
		return err
	}
	return g.put(tx, record)
}

// put stores a record whose path is set, unless its external lists or its subordinates are invalid.
func (g *groups) put(tx *store.Tx, record *groupRecord) error {
	if err := cmp.Or(checkExternalLists(record), g.checkSubordinates(tx, record.policy)); err != nil {
		return err
	}
	g.table.Put(tx, record.policy.ID, record)
	return nil
}

// create checks a group that a PUT creates.
func (g *groups) create(tx *store.Tx, who *access.Caller, at xcap.Path, record *groupRecord) error {
	group := record.policy
	if !group.Temporary && !g.server.hasRight(tx, who, policy.CreateGroups, access.AllServices) {
		return mayNotCreate(who)
	}
	switch err := g.assignPath(tx, who, at, record); {
	case err != nil:
		return err
	case len(group.Regrouped)+len(group.Constituents) > 0:
		return regroupElementsProtected(group)
	case group.Temporary && len(record.members) > 0:
		return xcap.Conflict(xcap.ConstraintFailure, "group %s: a temporary group is created without members", group.ID)
	}
	return nil
}

// assignPath checks a new group's ID and sets its path in the users tree. A group that is created
// under byGroupID is named after its ID, in its creator's tree. An admin has no tree, because its
// name is only a label that a user may also have.
func (g *groups) assignPath(tx *store.Tx, who *access.Caller, at xcap.Path, record *groupRecord) error {
	group, domain := record.policy, g.server.config.System.Domain
	if !who.Admin {
		record.Creator = who.ID()
	}
	record.XUI = strings.Clone(cmp.Or(at.XUI, string(record.Creator), g.server.sharedXUI()))
	record.Name = strings.Clone(at.Name)
	switch {
	case len(g.byCreator.Keys(tx, record.Creator)) >= maxGroupsPerCreator:
		return xcap.Conflict(xcap.ConstraintFailure,
			"%s has created %d groups, which is the limit; delete one first", who, maxGroupsPerCreator)
	case isByID(at) && at.Name != string(group.ID):
		return xcap.Conflict(xcap.ConstraintFailure,
			"the URI names the group %s, but list-service/@uri is %s; make them the same", at.Name, group.ID)
	case g.table.Get(tx, group.ID) != nil || g.server.pending.reserving(tx, group.ID) != "" ||
		g.server.namesUserOrServer(tx, ident.URI(group.ID)):
		return g.refuseID(tx, at, fmt.Sprintf("the group ID %s is taken", group.ID))
	case g.server.dynamic.Status(tx, group.ID).IsRegroup:
		return g.refuseID(tx, at,
			fmt.Sprintf("the group ID %s is taken by a regroup at the MC service server", group.ID))
	case g.server.isForeign(group.ID):
		return g.refuseID(tx, at, fmt.Sprintf("the group ID %s is not in this system's domain, %s", group.ID, domain))
	case g.find(tx, record.userPath()) != nil:
		return xcap.Conflict(xcap.ConstraintFailure,
			"group %s: another group's document is called %s; create this one in the users tree",
			group.ID, record.userPath())
	}
	return nil
}

func (s *Server) isPSI(id ident.URI) bool {
	system := &s.config.System
	return id == system.GMS || id == system.CMS || slices.Contains(system.PSIs[:], id)
}

func (s *Server) namesUserOrServer(r store.Reader, id ident.URI) bool {
	return s.isPSI(id) || slices.Contains(s.config.Servers, id) || slices.Contains(s.config.KeyServers, id) ||
		slices.ContainsFunc(service.All[:], func(svc service.ID) bool {
			return s.Profile(r, svc, ident.User(id)) != nil
		})
}

// refuseID refuses a group ID and offers a free one, which is how IDs are allocated (TS 24.481
// 6.3.2).
func (g *groups) refuseID(r store.Reader, at xcap.Path, reason string) error {
	if current := g.find(r, at); current != nil {
		return fixedID(current.policy)
	}
	refusal := xcap.Conflict(xcap.UniquenessFailure, "%s; use the alt-value", reason)
	refusal.Field = "group/list-service/@uri"
	// 80 random bits collide with nothing, so the offer needs no reservation.
	refusal.Alternatives = []string{"sip:g-" + strings.ToLower(rand.Text()[:16]) + "@" + g.server.config.System.Domain}
	return refusal
}

func fixedID(group *policy.Group) error {
	return xcap.Conflict(xcap.ConstraintFailure,
		"group %s: list-service/@uri cannot change; create a new group in another document", group.ID)
}

func regroupElementsProtected(group *policy.Group) error {
	return xcap.Conflict(xcap.ConstraintFailure,
		"group %s: only a regroup may add, change or remove on-network-temporary and on-network-regrouped", group.ID)
}

func checkUpdate(before, after *policy.Group) error {
	if before.ID != after.ID {
		return fixedID(before)
	}
	if before.Temporary != after.Temporary || !slices.Equal(before.Constituents, after.Constituents) ||
		!reflect.DeepEqual(before.Regrouped, after.Regrouped) {
		return regroupElementsProtected(before)
	}
	return checkFormed(before, after)
}

func checkExternalLists(record *groupRecord) error {
	for _, list := range record.policy.ExternalLists {
		if list.Owner == "" || list.Owner != record.XUI && list.Owner != string(record.Creator) {
			refusal := xcap.Conflict(xcap.ConstraintFailure,
				"group %s: the external list %.200q is not in the tree of the group's owner",
				record.policy.ID, list.Anchor)
			refusal.Phrase = document.PhraseListAccess
			return refusal
		}
	}
	return nil
}

// checkSubordinates refuses a group that would be below itself. The stored
// groups have no cycle, so a new one must pass through this group.
func (g *groups) checkSubordinates(r store.Reader, group *policy.Group) error {
	seen := map[ident.Group]bool{}
	for _, first := range group.Subordinates {
		for queue := []ident.Group{first}; len(queue) > 0; queue = queue[1:] {
			id := queue[0]
			if id == group.ID {
				return xcap.Conflict(xcap.ConstraintFailure,
					"group %s: its subordinate %s is already above it, which makes a cycle; remove one of the links",
					group.ID, first)
			}
			if below := g.server.Group(r, id); below != nil && !seen[id] {
				seen[id], queue = true, append(queue, below.Subordinates...)
			}
		}
	}
	return nil
}

// Delete implements xcap.Writer. It also deletes the group's keys, so that a later group with this
// ID does not inherit them.
func (g *groups) Delete(tx *store.Tx, who *access.Caller, at xcap.Path) error {
	group := g.find(tx, at).policy
	if len(group.Regrouped) > 0 {
		return xcap.Conflict(xcap.CannotDelete,
			"group %s is regrouped into %s; tear that down first", group.ID, group.Regrouped[0].Into)
	}
	if into := g.server.pending.reserving(tx, group.ID); into != "" {
		return xcap.Conflict(xcap.CannotDelete,
			"group %s is needed for %s, which is being formed with a partner", group.ID, into)
	}
	if group.Temporary {
		if !who.Admin && g.server.dynamic.Status(tx, group.ID).InEmergency() {
			return access.Forbid("temporary group %s is in the emergency state; cancel that first", group.ID)
		}
		g.tearDown(tx, who, group)
	}
	g.table.Delete(tx, group.ID)
	g.server.documents.Delete(tx, pathByID(keysAUID, group.ID).String())
	return nil
}
