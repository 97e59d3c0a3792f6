package gms

import (
	"errors"
	"slices"

	"mcxd/internal/document"
	"mcxd/internal/ident"
	"mcxd/internal/policy"
	"mcxd/internal/service"
	"mcxd/internal/store"
	"mcxd/internal/xmltree"
	"mcxd/xcap"
)

var gmopRoot = xmltree.Name{Space: gmopNS, Local: "document"}

// regroup forms a temporary group (TS 24.481 6.3.14). Its document and the marks
// of its constituents are one transaction, in which every rule is checked.
func (g *groups) regroup(who *caller, at xcap.Path, body *xmltree.Document, creation *xmltree.Element) (*xcap.Answer, error) {
	s := g.server
	var err error
	s.config.Store.View(func(r store.Reader) { err = g.mayForm(r, who, at) })
	if err != nil {
		return nil, err
	}
	warnings, err := s.validate(body, gmopRoot)
	if err != nil {
		return nil, err
	}
	request, err := document.ReadRegroup(body, creation, s.reading(false))
	if errors.Is(err, document.ErrGroupID) {
		s.config.Store.View(func(r store.Reader) { err = g.refuseID(r, at, constraintFailure(err).Reason) })
		return nil, err
	} else if err != nil {
		return nil, constraintFailure(err)
	}
	etag := xcap.NewETag()
	if err := s.config.Store.Update(func(tx *store.Tx) error { return g.form(tx, who, at, request, etag) }); err != nil {
		return nil, err
	}
	return &xcap.Answer{Type: gmopType, Document: xcap.Document{ETag: etag, Body: document.RegroupResponse(etag)}, Warnings: warnings}, nil
}

func (g *groups) mayForm(r store.Reader, who *caller, at xcap.Path) error {
	if err := needsGroupScope(who); err != nil {
		return err
	}
	if err := g.server.mayRegroup(r, who, everyService); err != nil {
		return err
	}
	if _, err := g.Open(r, who, at); err != nil {
		return err
	}
	return checkGroupPlace(at)
}

// form stores the temporary group before the marks, so that an observer finds
// the group that a mark names.
func (g *groups) form(tx *store.Tx, who *caller, at xcap.Path, request *document.Regroup, etag string) error {
	if err := g.mayForm(tx, who, at); err != nil {
		return err
	}
	constituents, err := g.constituents(tx, request.Asked.Constituents)
	if err != nil {
		return err
	}
	earlier, err := g.createdBeforehand(tx, who, at, request.Asked.ID)
	if err != nil {
		return err
	}
	record, err := g.temporaryRecord(request, earlier, constituents)
	if err != nil {
		return err
	}
	if err := g.server.mayRegroup(tx, who, record.policy.Services); err != nil {
		return err
	}
	if record.ETag = etag; earlier != nil {
		record.succeed(earlier)
	} else if err := g.place(tx, who, at, record); err != nil {
		return err
	}
	if err := g.put(tx, record); err != nil {
		return err
	}
	for _, constituent := range constituents {
		if err := g.mark(tx, constituent.ID, markFor(constituent, record.policy, who.id())); err != nil {
			return err
		}
	}
	g.logRegroup(tx, who, record.policy, "temporary group formed")
	return nil
}

func (g *groups) constituents(r store.Reader, ids []ident.Group) ([]*policy.Group, error) {
	s := g.server
	constituents := make([]*policy.Group, len(ids))
	for i, id := range ids {
		constituents[i] = s.Group(r, id)
		if err := mayBeConstituent(id, constituents[i], s.statuses.current(r, id), s.config.RegroupInEmergency); err != nil {
			return nil, err
		}
	}
	return constituents, nil
}

// createdBeforehand gives the empty temporary group that a regroup names, by its
// URI or by its ID, or nil if the regroup is to make a new one.
func (g *groups) createdBeforehand(r store.Reader, who *caller, at xcap.Path, id ident.Group) (*groupRecord, error) {
	earlier := g.find(r, at)
	if earlier == nil {
		earlier = g.table.Get(r, id)
		if earlier == nil || !earlier.isEmptyTemporary() || !who.Admin && !earlier.ownedBy(who) {
			return nil, nil
		}
	}
	switch {
	case !earlier.isEmptyTemporary():
		return nil, xcap.Conflict(xcap.ConstraintFailure,
			"%s is the document of %s, which is not a temporary group without members and constituents; POST to a new name", at, earlier.policy.ID)
	case earlier.policy.ID != id:
		return nil, fixedID(earlier.policy)
	}
	return earlier, nil
}

func (g *groupRecord) isEmptyTemporary() bool {
	return g.policy.Temporary && len(g.members)+len(g.policy.Constituents) == 0
}

// temporaryRecord completes the request's document. That needs the constituents,
// so it happens inside the transaction; a document without members is small.
func (g *groups) temporaryRecord(request *document.Regroup, earlier *groupRecord, constituents []*policy.Group) (*groupRecord, error) {
	services, err := regroupServices(request.Asked.Services, constituents)
	if err != nil {
		return nil, err
	}
	var frame *xmltree.Document
	if earlier != nil {
		if frame, err = xmltree.Parse(earlier.Body); err != nil {
			return nil, err
		}
	}
	doc, err := request.Document(frame, services, regroupDefaults(constituents))
	if err != nil {
		return nil, err
	}
	if _, err := g.server.validate(doc, groupRoot); err != nil {
		return nil, err
	}
	meaning, err := document.ReadGroup(doc, g.server.reading(false))
	if err != nil {
		return nil, constraintFailure(err)
	}
	record := &groupRecord{Body: doc.Source}
	record.setMeaning(meaning, doc)
	return record, nil
}

func (g *groups) mark(tx *store.Tx, id ident.Group, mark policy.RegroupMark) error {
	record := g.table.Get(tx, id)
	body, place, ok := record.markPlace.Put(record.Body, mark)
	if !ok {
		return forbid("group %s: its document has too many nodes or namespace declarations to take the mark of a regroup", id)
	}
	g.table.Put(tx, id, record.withMarks(body, place, mark))
	return nil
}

// withMarks gives the next version of a record, which differs only in its marks.
func (g *groupRecord) withMarks(body string, place document.MarkPlace, marks ...policy.RegroupMark) *groupRecord {
	next, meaning := *g, *g.policy
	meaning.Regrouped = marks
	next.ETag, next.Body, next.markPlace, next.policy, next.plan = xcap.NewETag(), body, place, &meaning, memberPlan(meaning.ID, body)
	return &next
}

// openToDelete lets any authorised user tear a temporary group down, so that a
// regroup does not depend on the dispatcher who formed it.
func (g *groups) openToDelete(r store.Reader, who *caller, at xcap.Path) (*xcap.Document, error) {
	record := g.find(r, at)
	if record == nil || !record.policy.Temporary || needsGroupScope(who) != nil {
		return g.Open(r, who, at)
	}
	err := g.server.mayRegroup(r, who, record.policy.Services)
	if err != nil && g.server.inOthersTree(who, at) {
		return g.Open(r, who, at)
	}
	return &xcap.Document{ETag: record.ETag}, err
}

// tearDown takes the marks off the constituents of a temporary group that is
// about to be deleted (TS 24.481 6.3.15).
func (g *groups) tearDown(tx *store.Tx, who *caller, temporary *policy.Group) {
	for _, id := range temporary.Constituents {
		record := g.table.Get(tx, id) // a marked document cannot be deleted
		g.table.Put(tx, id, record.withMarks(record.markPlace.Remove(record.Body)))
	}
	g.logRegroup(tx, who, temporary, "temporary group torn down")
}

func (g *groups) logRegroup(tx *store.Tx, who *caller, temporary *policy.Group, event string) {
	tx.OnCommit(func() {
		g.server.config.Log.Info().Stringer("user", who).Str("group", string(temporary.ID)).
			Interface("constituents", temporary.Constituents).Msg(event)
	})
}

var everyService = [service.Count]bool{true, true, true}

// mayRegroup needs allow-regroup in one of the services.
func (s *Server) mayRegroup(r store.Reader, who *caller, services [service.Count]bool) error {
	if s.holds(r, who, policy.Regroup, services) {
		return nil
	}
	return forbid("%s may not form, change or tear down this temporary group: that needs allow-regroup in its user profile for one of the group's services", who)
}

// inConstituent reports whether the caller is a member of one of a temporary
// group's constituents.
func (s *Server) inConstituent(r store.Reader, temporary *policy.Group, who *caller) bool {
	return slices.ContainsFunc(temporary.Constituents, func(id ident.Group) bool { return isMember(s.Group(r, id), who) })
}
