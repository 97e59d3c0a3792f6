package gms

import (
	"cmp"
	"errors"
	"slices"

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

var gmopRoot = xmltree.Name{Space: gmopNS, Local: "document"}

// regroup forms a temporary group (TS 24.481 6.3.14). One transaction checks every rule, and writes
// the group's document and its constituents' <on-network-regrouped> elements.
func (g *groups) regroup(
	who *access.Caller, at xcap.Path, body *xmltree.Document, creation *xmltree.Element,
) (*xcap.Answer, error) {
	s := g.server
	var err error
	s.config.Store.View(func(r store.Reader) { err = g.mayForm(r, who, at) })
	if err != nil {
		return nil, err
	}
	warnings, err := s.parser.Validate(body, gmopRoot)
	if err != nil {
		return nil, err
	}
	request, err := document.ReadRegroup(body, creation, s.parser.Options(false))
	if errors.Is(err, document.ErrGroupID) {
		s.config.Store.View(func(r store.Reader) { err = g.refuseID(r, at, docstore.ConstraintFailure(err).Reason) })
		return nil, err
	} else if err != nil {
		return nil, docstore.ConstraintFailure(err)
	}
	job := &regroupRequest{who: who, at: at, request: request, etag: xcap.NewETag()}
	var foreign []ident.Group
	s.config.Store.View(func(r store.Reader) {
		foreign = slices.DeleteFunc(slices.Clone(request.Asked.Constituents), func(id ident.Group) bool {
			return s.ownerOf(id) == nil || s.Group(r, id) != nil
		})
	})
	if len(foreign) > 0 {
		err = s.pending.form(job, foreign)
	} else {
		err = s.config.Store.Update(func(tx *store.Tx) error { return g.form(tx, job) })
	}
	if err != nil {
		return nil, err
	}
	response := xcap.Document{ETag: job.etag, Body: document.RegroupResponse(job.etag)}
	return &xcap.Answer{Type: gmopType, Document: response, Warnings: warnings}, nil
}

// regroupRequest is a request to form a temporary group.
type regroupRequest struct {
	who     *access.Caller
	at      xcap.Path
	request *document.Regroup
	etag    string
	// foreign is what is known of the partners' constituents.
	foreign []*policy.Group
}

func (g *groups) mayForm(r store.Reader, who *access.Caller, at xcap.Path) error {
	if err := who.NeedsGroupScope(); err != nil {
		return err
	}
	if err := g.server.mayRegroup(r, who, access.AllServices); err != nil {
		return err
	}
	if _, err := g.Open(r, who, at); err != nil {
		return err
	}
	return checkGroupPath(at)
}

// form stores the temporary group before it changes the constituents, so that an observer finds the
// group that an <on-network-regrouped> element names.
func (g *groups) form(tx *store.Tx, job *regroupRequest) error {
	record, local, err := g.compose(tx, job)
	if err != nil {
		return err
	}
	if err := g.put(tx, record); err != nil {
		return err
	}
	for _, constituent := range local {
		element := regroupedElementFor(constituent, record.policy, job.who.ID())
		if err := g.putRegrouped(tx, constituent.ID, element); err != nil {
			return err
		}
	}
	g.logRegroup(tx, job.who, record.policy, "temporary group formed")
	return nil
}

// compose applies the rules of a regroup, and returns its record and its local constituents.
func (g *groups) compose(tx *store.Tx, job *regroupRequest) (record *groupRecord, local []*policy.Group, err error) {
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
	earlier, err := g.existingEmptyGroup(tx, who, job.at, asked.ID)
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
		return record, local, g.assignPath(tx, who, job.at, record)
	}
	record.inherit(earlier)
	return record, local, nil
}

// localConstituents returns this system's groups in a regroup, each with the services that it may
// share with the partners that take part.
func (g *groups) localConstituents(
	r store.Reader, asked *policy.Group, foreign []ident.Group,
) (local []*policy.Group, err error) {
	s := g.server
	for _, id := range asked.Constituents {
		if slices.Contains(foreign, id) {
			if peer := s.ownerOf(id); !peer.Regroup {
				return nil, noRegroupWith(peer)
			}
			continue
		}
		if err := g.checkAvailable(r, id); err != nil {
			return nil, err
		}
		shared, err := sharedWith(s.Group(r, id), s.otherDomains("", foreign)...)
		if err != nil {
			return nil, err
		}
		local = append(local, shared)
	}
	return local, nil
}

// checkAvailable refuses a local group that cannot be a constituent now.
func (g *groups) checkAvailable(r store.Reader, id ident.Group) error {
	s := g.server
	if into := s.pending.reserving(r, id); into != "" {
		return access.Forbid("group %s is needed for %s, which is being formed with a partner", id, into)
	}
	return mayBeConstituent(id, s.Group(r, id), s.dynamic.Status(r, id), s.config.RegroupInEmergency)
}

// existingEmptyGroup returns the empty temporary group that a regroup names, by its URI or by its
// ID, or nil if the regroup creates a new one.
func (g *groups) existingEmptyGroup(
	r store.Reader, who *access.Caller, at xcap.Path, id ident.Group,
) (*groupRecord, error) {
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
			"%s is the document of %s, which is not a temporary group without members and constituents; "+
				"POST to a new name", at, earlier.policy.ID)
	case earlier.policy.ID != id:
		return nil, fixedID(earlier.policy)
	case g.server.pending.reserving(r, id) != "":
		return nil, xcap.Conflict(xcap.ConstraintFailure, "%s is being formed with a partner; wait for that to end", id)
	}
	return earlier, nil
}

func (g *groupRecord) isEmptyTemporary() bool {
	return g.policy.Temporary && len(g.members)+len(g.policy.Constituents) == 0
}

// temporaryRecord completes the request's document. That needs the constituents,
// so it happens inside the transaction; a document without members is small.
func (g *groups) temporaryRecord(
	request *document.Regroup, earlier *groupRecord, constituents []*policy.Group,
) (*groupRecord, error) {
	services, err := regroupServices(request.Asked.Services, constituents)
	if err != nil {
		return nil, err
	}
	var base *xmltree.Document
	if earlier != nil {
		if base, err = xmltree.Parse(earlier.Body); err != nil {
			return nil, err
		}
	}
	doc, err := request.Document(base, services, regroupDefaults(constituents))
	if err != nil {
		return nil, err
	}
	if _, err := g.server.parser.Validate(doc, groupRoot); err != nil {
		return nil, err
	}
	parsed, err := document.ReadGroup(doc, g.server.parser.Options(false))
	if err != nil {
		return nil, docstore.ConstraintFailure(err)
	}
	record := &groupRecord{Body: doc.Source}
	record.setParsed(parsed, doc)
	return record, nil
}

func (g *groups) putRegrouped(tx *store.Tx, id ident.Group, element policy.RegroupMark) error {
	record := g.table.Get(tx, id)
	body, place, ok := record.regroupedAt.Put(record.Body, element)
	if !ok {
		return access.Forbid(
			"group %s: its document has too many nodes or namespace declarations to take the mark of a regroup", id)
	}
	g.table.Put(tx, id, record.withRegrouped(body, place, element))
	return nil
}

func (g *groups) removeRegrouped(tx *store.Tx, id ident.Group) {
	record := g.table.Get(tx, id)
	g.table.Put(tx, id, record.withRegrouped(record.regroupedAt.Remove(record.Body)))
}

// withRegrouped returns the next version of a record, which differs only in its
// <on-network-regrouped> elements.
func (g *groupRecord) withRegrouped(
	body string, place document.RegroupedPlace, elements ...policy.RegroupMark,
) *groupRecord {
	next, parsed := *g, *g.policy
	parsed.Regrouped = elements
	next.ETag, next.Body, next.regroupedAt = xcap.NewETag(), body, place
	next.policy, next.template = &parsed, memberTemplate(parsed.ID, body)
	return &next
}

// openToDelete lets any authorised user tear a temporary group down, so that a
// regroup does not depend on the dispatcher who formed it.
func (g *groups) openToDelete(r store.Reader, who *access.Caller, at xcap.Path) (*xcap.Document, error) {
	record := g.find(r, at)
	if record == nil || !record.policy.Temporary || who.NeedsGroupScope() != nil {
		return g.Open(r, who, at)
	}
	err := g.server.mayRegroup(r, who, record.policy.Services)
	if err != nil && g.server.inOtherUsersTree(who, at) {
		return g.Open(r, who, at)
	}
	return &xcap.Document{ETag: record.ETag}, err
}

// tearDown removes the <on-network-regrouped> elements from the constituents of a temporary group
// that is about to be deleted (TS 24.481 6.3.15).
func (g *groups) tearDown(tx *store.Tx, who *access.Caller, temporary *policy.Group) {
	var foreign []ident.Group
	for _, id := range temporary.Constituents {
		if isRegroupedInto(g.server.Group(tx, id), temporary.ID) {
			g.removeRegrouped(tx, id)
		} else {
			foreign = append(foreign, id)
		}
	}
	if len(foreign) > 0 {
		g.server.pending.scheduleRemoval(tx, temporary.ID, foreign, g.server.config.Store.Serial(tx))
	}
	g.logRegroup(tx, who, temporary, "temporary group torn down")
}

func (g *groups) logRegroup(tx *store.Tx, who *access.Caller, temporary *policy.Group, event string) {
	tx.OnCommit(func() {
		g.server.config.Log.Info().Stringer("user", who).Str("group", string(temporary.ID)).
			Interface("constituents", temporary.Constituents).Msg(event)
	})
}

// mayRegroup refuses a caller that has allow-regroup in none of the services.
func (s *Server) mayRegroup(r store.Reader, who *access.Caller, services [service.Count]bool) error {
	if s.hasRight(r, who, policy.Regroup, services) {
		return nil
	}
	return access.Forbid("%s may not form, change or tear down this temporary group: "+
		"that needs allow-regroup in its user profile for one of the group's services", who)
}

// inConstituent reports whether the caller is a member of one of a temporary group's constituents.
// The members of a partner's group are unknown, so for such a group it checks the caller's profile.
func (s *Server) inConstituent(r store.Reader, temporary *policy.Group, who *access.Caller) bool {
	return slices.ContainsFunc(temporary.Constituents, func(id ident.Group) bool {
		if constituent := s.Group(r, id); constituent != nil {
			return isMember(constituent, who)
		}
		return slices.ContainsFunc(service.All[:], func(svc service.ID) bool {
			profile := s.Profile(r, svc, who.IDs[svc])
			return who.Groups[svc] && profile != nil &&
				(slices.Contains(profile.Groups, id) || slices.Contains(profile.Implicit, id))
		})
	})
}
