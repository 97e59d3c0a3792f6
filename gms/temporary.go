package gms

import (
	"cmp"
	"errors"
	"slices"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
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
	job := &regrouping{who: who, at: at, request: request, etag: xcap.NewETag()}
	var foreign []ident.Group
	s.config.Store.View(func(r store.Reader) {
		foreign = slices.DeleteFunc(slices.Clone(request.Asked.Constituents), func(id ident.Group) bool { return s.ownerOf(id) == nil || s.Group(r, id) != nil })
	})
	if len(foreign) > 0 {
		err = s.formations.run(job, foreign)
	} else {
		err = s.config.Store.Update(func(tx *store.Tx) error { return g.form(tx, job) })
	}
	if err != nil {
		return nil, err
	}
	return &xcap.Answer{Type: gmopType, Document: xcap.Document{ETag: job.etag, Body: document.RegroupResponse(job.etag)}, Warnings: warnings}, nil
}

// regrouping is a request to form a temporary group.
type regrouping struct {
	who     *caller
	at      xcap.Path
	request *document.Regroup
	etag    string
	// foreign is what is known of the partners' constituents.
	foreign []*policy.Group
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
func (g *groups) form(tx *store.Tx, job *regrouping) error {
	record, local, err := g.compose(tx, job)
	if err != nil {
		return err
	}
	if err := g.put(tx, record); err != nil {
		return err
	}
	for _, constituent := range local {
		if err := g.mark(tx, constituent.ID, markFor(constituent, record.policy, job.who.id())); err != nil {
			return err
		}
	}
	g.logRegroup(tx, job.who, record.policy, "temporary group formed")
	return nil
}

// compose applies the rules of a regroup, and gives its record and its local constituents.
func (g *groups) compose(tx *store.Tx, job *regrouping) (record *groupRecord, local []*policy.Group, err error) {
	who, asked := job.who, job.request.Asked
	var foreign []ident.Group
	for _, constituent := range job.foreign {
		foreign = append(foreign, constituent.ID)
	}
	if err := g.mayForm(tx, who, job.at); err != nil {
		return nil, nil, err
	}
	if local, err = g.localConstituents(tx, asked, foreign); err != nil {
		return nil, nil, err
	}
	earlier, err := g.createdBeforehand(tx, who, job.at, asked.ID)
	if err != nil {
		return nil, nil, err
	}
	if record, err = g.temporaryRecord(job.request, earlier, slices.Concat(local, job.foreign)); err != nil {
		return nil, nil, err
	}
	if err := cmp.Or(g.server.mayRegroup(tx, who, record.policy.Services), g.checkPartners(record.policy)); err != nil {
		return nil, nil, err
	}
	if record.ETag = job.etag; earlier == nil {
		return record, local, g.place(tx, who, job.at, record)
	}
	record.succeed(earlier)
	return record, local, nil
}

// localConstituents gives this system's groups in a regroup, each with the
// services that it may share with the partners that take part.
func (g *groups) localConstituents(r store.Reader, asked *policy.Group, foreign []ident.Group) (local []*policy.Group, err error) {
	s := g.server
	for _, id := range asked.Constituents {
		if slices.Contains(foreign, id) {
			if peer := s.ownerOf(id); !peer.Regroup {
				return nil, noRegroupWith(peer)
			}
			continue
		}
		if err := g.mayJoin(r, id); err != nil {
			return nil, err
		}
		shared, err := sharedWith(s.Group(r, id), s.systemsOf("", foreign)...)
		if err != nil {
			return nil, err
		}
		local = append(local, shared)
	}
	return local, nil
}

// mayJoin refuses a local group that cannot be a constituent now.
func (g *groups) mayJoin(r store.Reader, id ident.Group) error {
	s := g.server
	if into := s.formations.reserving(r, id); into != "" {
		return forbid("group %s is needed for %s, which is being formed with a partner", id, into)
	}
	return mayBeConstituent(id, s.Group(r, id), s.statuses.current(r, id), s.config.RegroupInEmergency)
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
	case g.server.formations.reserving(r, id) != "":
		return nil, xcap.Conflict(xcap.ConstraintFailure, "%s is being formed with a partner; wait for that to end", id)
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

func (g *groups) unmark(tx *store.Tx, id ident.Group) {
	record := g.table.Get(tx, id)
	g.table.Put(tx, id, record.withMarks(record.markPlace.Remove(record.Body)))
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
	var foreign []ident.Group
	for _, id := range temporary.Constituents {
		if markedInto(g.server.Group(tx, id), temporary.ID) {
			g.unmark(tx, id)
		} else {
			foreign = append(foreign, id)
		}
	}
	if len(foreign) > 0 {
		g.server.formations.oweRemoval(tx, temporary.ID, foreign, store.Now())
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
// group's constituents. The members of a partner's are unknown, so there the
// caller's profile counts.
func (s *Server) inConstituent(r store.Reader, temporary *policy.Group, who *caller) bool {
	return slices.ContainsFunc(temporary.Constituents, func(id ident.Group) bool {
		if constituent := s.Group(r, id); constituent != nil {
			return isMember(constituent, who)
		}
		return slices.ContainsFunc(service.All[:], func(svc service.ID) bool {
			profile := s.Profile(r, svc, who.IDs[svc])
			return who.Groups[svc] && profile != nil && (slices.Contains(profile.Groups, id) || slices.Contains(profile.Implicit, id))
		})
	})
}
