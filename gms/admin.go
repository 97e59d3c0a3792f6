package gms

import (
	"errors"
	"net/http"
	"strings"

	"mcxd/gms/internal/access"
	"mcxd/internal/admin"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// Admin returns an administrator's access to the documents, and maintains the catalogs of users and
// groups. Call it before the node starts to serve.
func (s *Server) Admin(catalogs *admin.Catalogs) admin.Documents {
	st := s.config.Store
	s.cms.MaintainCatalog(catalogs)
	listing := func(id ident.Group, record *groupRecord) admin.Listing {
		return admin.Listing{Feed: admin.FromGMS, ID: string(id), Name: record.policy.Name}
	}
	admin.Follow(&catalogs.Groups, st, s.groups.table, listing)
	admin.Follow(&catalogs.Regroups, st, s.groups.table, func(id ident.Group, record *groupRecord) admin.Listing {
		if !record.policy.Temporary {
			return admin.Listing{}
		}
		return listing(id, record)
	})
	return administrator{s}
}

// administrator implements admin.Documents on the usages that XCAP requests reach.
type administrator struct{ server *Server }

func adminCaller(name ident.User) *access.Caller {
	who := access.FromIdentity(ident.URI(name))
	who.Admin = true
	return who
}

func (a administrator) GroupDocument(r store.Reader, id ident.Group) admin.Document {
	if record := a.server.groups.table.Get(r, id); record != nil {
		return admin.Document{ETag: record.ETag, Body: record.Body}
	}
	return admin.Document{}
}

func (a administrator) ProfileDocument(r store.Reader, svc service.ID, user ident.User) admin.Document {
	_, doc := a.server.cms.Profiles(svc).StoredDefault(r, user)
	return doc
}

func (a administrator) DynamicData(id ident.Group) *admin.DynamicData {
	return a.server.dynamicDataOf(id)
}

func (a administrator) RadiusUnit() geo.RadiusUnit { return a.server.config.RadiusUnit }

func (a administrator) CheckGroup(by ident.User, id ident.Group, source string) (admin.Write, error) {
	return a.check(a.server.groups, adminCaller(by), pathByID(document.GroupAUID, id), source)
}

func (a administrator) CheckProfile(svc service.ID, user ident.User, source string) (admin.Write, error) {
	profiles := a.server.cms.Profiles(svc)
	var at xcap.Path
	a.server.config.Store.View(func(r store.Reader) { at, _ = profiles.StoredDefault(r, user) })
	return a.check(profiles, adminCaller(user), at, source)
}

func (a administrator) check(
	writer xcap.Writer[*access.Caller], who *access.Caller, at xcap.Path, source string,
) (admin.Write, error) {
	doc, err := parseWithin(source, a.server.config.MaxDocument)
	if err != nil {
		return admin.Write{}, forAdmin(err, 1)
	}
	rootLine := doc.Line(doc.Root.Start)
	change, err := writer.Check(who, at, doc)
	save := change.Store // so that a batch does not keep every tree
	return admin.Write{Warnings: admin.FindingsOf(change.Warnings, rootLine), Store: func(tx *store.Tx) error {
		return forAdmin(save(tx, xcap.NewETag()), rootLine)
	}}, forAdmin(err, rootLine)
}

// parseWithin parses a document under the same limits as an XCAP request's body.
func parseWithin(source string, limit int) (*xmltree.Document, error) {
	if err := xmltree.CheckSize(source, limit); err != nil {
		return nil, xcap.Refuse(http.StatusRequestEntityTooLarge, "%v", err)
	}
	return xmltree.Parse(source)
}

func (a administrator) DeleteGroup(tx *store.Tx, by ident.User, id ident.Group) error {
	return forAdmin(a.server.groups.Delete(tx, adminCaller(by), pathByID(document.GroupAUID, id)), 1)
}

func (a administrator) DeleteProfiles(tx *store.Tx, svc service.ID, user ident.User) {
	a.server.cms.Profiles(svc).DeleteAll(tx, user)
}

func (a administrator) Disown(tx *store.Tx, user ident.User) error {
	g := a.server.groups
	for _, id := range g.byNonMemberReader.Keys(tx, user) {
		record := *g.table.Get(tx, id)
		inTree := record.XUI == string(user)
		if !inTree && record.Creator != user {
			continue
		}
		if record.Creator == user {
			record.Creator = ""
		}
		if inTree {
			record.XUI, record.Name = a.server.sharedXUI(), string(id)
		}
		if checkExternalLists(&record) != nil {
			return admin.Refuse(http.StatusConflict,
				"%s owns the group %s, which has external lists in its tree; change or delete the group first",
				user, id)
		} else if inTree && g.find(tx, record.userPath()) != nil {
			return admin.Refuse(http.StatusConflict,
				"%s owns the group %s, whose new place %s is taken; delete one of the two first",
				user, id, record.userPath())
		}
		g.table.Put(tx, id, &record)
	}
	return nil
}

func (a administrator) Post(by ident.User, id ident.Group, body string) ([]admin.Finding, error) {
	doc, err := parseWithin(body, xmltree.MaxPost)
	if err != nil {
		return nil, forAdmin(err, 1)
	}
	rootLine := doc.Line(doc.Root.Start)
	answer, err := a.server.groups.usage().Post(adminCaller(by), pathByID(document.GroupAUID, id), doc)
	if err != nil || answer == nil {
		return nil, forAdmin(err, rootLine)
	}
	return admin.FindingsOf(answer.Warnings, rootLine), nil
}

// forAdmin converts a refusal into the JSON API's form. line is used for an error that names no
// line.
func forAdmin(err error, line int) error {
	var refusal *admin.Error
	if cause, ok := errors.AsType[*xcap.Error](err); ok {
		refusal = admin.Refuse(cause.Status, "%s", strings.TrimSuffix(cause.Reason, "; use the alt-value"))
	} else if cause, ok := errors.AsType[*xmltree.Error](err); ok {
		refusal = admin.Refuse(http.StatusConflict, "%v", cause)
	} else {
		return err
	}
	if refusal.Status == http.StatusForbidden { // an admin has every right, so the cause is a conflict
		return admin.Refuse(http.StatusConflict, "%s", refusal.Reason)
	}
	refusal.Findings = []admin.Finding{admin.FindingOf(refusal.Reason, line)}
	return refusal
}

func (a administrator) Relist(svc service.ID, profile string, join, leave []ident.Group) (string, error) {
	return document.Relist(svc, profile, join, leave, a.server.config.System)
}
