package gms

import (
	"errors"
	"net/http"
	"strings"

	"mcxd/internal/admin"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// Admin gives an administrator's access to the documents, and keeps the catalogs
// of users and groups. Call it before the node starts to serve.
func (s *Server) Admin(catalogs *admin.Catalogs) admin.Documents {
	st := s.config.Store
	for _, p := range s.profiles {
		admin.Follow(&catalogs.Users, st, p.table, func(id ident.User, user *userRecord) admin.Listing {
			return admin.Listing{Feed: admin.Feed(p.svc), ID: string(id), Name: user.preferred().Name}
		})
	}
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

func adminCalled(name ident.User) *caller {
	who := identified(ident.URI(name))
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
	if all := a.server.profiles[svc].table.Get(r, user).all(); len(all) > 0 {
		return admin.Document{ETag: all[0].ETag, Body: all[0].Body.String()}
	}
	return admin.Document{}
}

func (a administrator) DynamicData(id ident.Group) *admin.DynamicData {
	return a.server.dynamicDataOf(id)
}

func (a administrator) RadiusUnit() geo.RadiusUnit { return a.server.config.RadiusUnit }

func (a administrator) CheckGroup(by ident.User, id ident.Group, source string) (admin.Write, error) {
	return a.check(a.server.groups, adminCalled(by), pathByID(document.GroupAUID, id), source)
}

func (a administrator) CheckProfile(svc service.ID, user ident.User, source string) (admin.Write, error) {
	p := a.server.profiles[svc]
	at := p.path(user, document.ProfileName(svc, 1))
	a.server.config.Store.View(func(r store.Reader) {
		if all := p.table.Get(r, user).all(); len(all) > 0 {
			at.Name = all[0].Name
		}
	})
	return a.check(p, adminCalled(user), at, source)
}

func (a administrator) check(writer xcap.Writer[*caller], who *caller, at xcap.Path, source string) (admin.Write, error) {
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

// parseWithin has the bounds of an XCAP request's body.
func parseWithin(source string, limit int) (*xmltree.Document, error) {
	if err := xmltree.CheckSize(source, limit); err != nil {
		return nil, xcap.Refuse(http.StatusRequestEntityTooLarge, "%v", err)
	}
	return xmltree.Parse(source)
}

func (a administrator) DeleteGroup(tx *store.Tx, by ident.User, id ident.Group) error {
	return forAdmin(a.server.groups.Delete(tx, adminCalled(by), pathByID(document.GroupAUID, id)), 1)
}

func (a administrator) DeleteProfiles(tx *store.Tx, svc service.ID, user ident.User) {
	a.server.profiles[svc].put(tx, user, nil)
}

func (a administrator) Disown(tx *store.Tx, user ident.User) error {
	g := a.server.groups
	for _, id := range g.byOverseer.Keys(tx, user) {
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
			return admin.Refuse(http.StatusConflict, "%s owns the group %s, which has external lists in its tree; change or delete the group first", user, id)
		} else if inTree && g.find(tx, record.home()) != nil {
			return admin.Refuse(http.StatusConflict, "%s owns the group %s, whose new place %s is taken; delete one of the two first", user, id, record.home())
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
	answer, err := a.server.groups.usage().Post(adminCalled(by), pathByID(document.GroupAUID, id), doc)
	if err != nil || answer == nil {
		return nil, forAdmin(err, rootLine)
	}
	return admin.FindingsOf(answer.Warnings, rootLine), nil
}

// forAdmin words a refusal for the JSON API. line is for a fault that names none.
func forAdmin(err error, line int) error {
	var refusal *admin.Error
	if cause, ok := errors.AsType[*xcap.Error](err); ok {
		refusal = admin.Refuse(cause.Status, "%s", strings.TrimSuffix(cause.Reason, "; use the alt-value"))
	} else if cause, ok := errors.AsType[*xmltree.Error](err); ok {
		refusal = admin.Refuse(http.StatusConflict, "%v", cause)
	} else {
		return err
	}
	if refusal.Status == http.StatusForbidden { // an admin lacks no right, so it is the state that forbids
		return admin.Refuse(http.StatusConflict, "%s", refusal.Reason)
	}
	refusal.Findings = []admin.Finding{admin.FindingOf(refusal.Reason, line)}
	return refusal
}
