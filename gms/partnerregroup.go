package gms

import (
	"context"
	"net/http"
	"slices"
	"time"

	"mcxd/gms/internal/redact"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/store"
	"mcxd/internal/store/reconciler"
	"mcxd/xcap"
)

// storingTime is how long after its notification another vendor's GMS may take
// to store the temporary group.
const storingTime = 3 * time.Second

// partnerRegroup is a partner's temporary group that has marked groups of this
// system. Its key is its ID.
type partnerRegroup struct {
	// Decided is the decidedHeader of the last notification, and Marked when that came.
	Decided store.Instant `cbor:"1,keyasint,omitempty"`
	Marked  store.Instant `cbor:"2,keyasint"`
	// ETag and Body are a copy of its document, once that has been read.
	ETag string `cbor:"3,keyasint,omitempty"`
	Body string `cbor:"4,keyasint,omitempty"`

	policy *policy.Group // nil without a copy
	whole  xcap.Document
	plan   func() *redact.Plan
}

func (p *partnerRegroup) derive(s *Server, id ident.Group) {
	p.policy, p.whole, p.plan = s.partnersGroup(id, p.Body), xcap.Foreign(p.ETag, p.Body), memberPlan(id, p.Body)
}

func (p *partnerRegroup) lists(id ident.Group) bool {
	return p.policy != nil && slices.Contains(p.policy.Constituents, id)
}

// foreignMarks is the constituent's side of the regroups across systems. A mark
// stands for as long as the forming GMS has a document that lists the group, so
// none outlives its regroup, whatever request was lost or late.
type foreignMarks struct {
	server  *Server
	table   *store.Table[ident.Group, partnerRegroup]
	marked  *store.Index[ident.Group, ident.Group, groupRecord] // by the temporary group
	errands *reconciler.Runner[ident.Group, partnerRegroup]
}

func loadForeignMarks(s *Server) (*foreignMarks, error) {
	table, err := store.NewTable(s.config.Store, "partner-regroups", func(id ident.Group, record *partnerRegroup) error {
		record.derive(s, id)
		return nil
	})
	if err != nil {
		return nil, err
	}
	m := &foreignMarks{server: s, table: table}
	m.marked = store.NewIndex(s.groups.table, func(_ ident.Group, record *groupRecord) (into []ident.Group) {
		for _, mark := range record.policy.Regrouped {
			into = append(into, mark.Into)
		}
		return into
	})
	m.errands = reconciler.New(reconciler.Config[ident.Group, partnerRegroup]{
		Store: s.config.Store, Table: table, Log: s.config.Log, Attempt: m.confirm,
		Lane: func(id ident.Group, _ *partnerRegroup) string { return id.Domain() },
	})
	table.Follow(func(id ident.Group, _, _ *partnerRegroup) { s.xcap.Changed(pathByID(document.GroupAUID, id)) })
	return m, nil
}

// meaning gives the policy of the copy, or nil.
func (m *foreignMarks) meaning(r store.Reader, id ident.Group) *policy.Group {
	if record := m.table.Get(r, id); record != nil {
		return record.policy
	}
	return nil
}

// copyFor shows a partner's temporary group to the members of its constituents
// here, of whom the partner knows nothing. It gives nil to others.
func (m *foreignMarks) copyFor(r store.Reader, who *caller, id ident.Group) *xcap.Document {
	record := m.table.Get(r, id)
	if record == nil || record.policy == nil {
		return nil
	}
	doc := record.whole
	if m.server.readsAll(who) {
		return &doc
	}
	for _, constituent := range m.marked.Find(r, id) {
		if isMember(constituent.policy, who) {
			showOwnParts(&doc, record.plan, who)
			doc.View += record.whole.View
			return &doc
		}
	}
	return nil
}

// fetch gives a record with the forming GMS's current document, which has no
// policy if there is none. It gives known itself if that is current.
func (m *foreignMarks) fetch(ctx context.Context, id ident.Group, known *partnerRegroup) (*partnerRegroup, error) {
	s := m.server
	response, err := s.ask(ctx, partnerRequest{method: http.MethodGet, group: id, header: unlessUnchanged(known.ETag)})
	switch {
	case statusOf(err) == http.StatusNotFound:
		response = &xcap.Response{}
	case err != nil:
		return nil, err
	}
	if response.Status == http.StatusNotModified || response.Body == known.Body && response.ETag == known.ETag {
		return known, nil
	}
	next := &partnerRegroup{Decided: known.Decided, Marked: known.Marked, ETag: response.ETag, Body: response.Body}
	if next.derive(s, id); next.policy == nil && response.Status != 0 {
		return nil, xcap.Refuse(http.StatusBadGateway, "%s sent a document that is not a valid one of %s", s.ownerOf(id), id)
	}
	return next, nil
}

// confirm is the errand, which is owed for as long as there is a mark. A partner
// that does not answer has not torn the group down.
func (m *foreignMarks) confirm(ctx context.Context, id ident.Group, known *partnerRegroup) (err error) {
	s, current := m.server, &partnerRegroup{}
	settled := known.Decided != 0 || store.Now() > known.Marked.Add(storingTime)
	if s.ownerOf(id) != nil {
		if current, err = m.fetch(ctx, id, known); err != nil {
			return err
		}
	}
	strays := func(r store.Reader) []ident.Group {
		return slices.DeleteFunc(m.marked.Keys(r, id), func(marked ident.Group) bool { return !settled || current.lists(marked) })
	}
	changed := current != known
	s.config.Store.View(func(r store.Reader) { changed = changed || len(strays(r)) > 0 })
	if !changed {
		return nil
	}
	return s.config.Store.Update(func(tx *store.Tx) error {
		if stored := m.table.Get(tx, id); stored == nil || stored.Marked != known.Marked {
			return nil // a notification or a tear-down came meanwhile
		}
		m.table.Put(tx, id, current)
		for _, stray := range strays(tx) {
			m.unmark(tx, string(s.config.System.GMS), stray, id)
		}
		return m.noteServices(tx, id, current)
	})
}

// noteServices completes the marks of a GMS that stores its temporary group only
// after the notification.
func (m *foreignMarks) noteServices(tx *store.Tx, id ident.Group, regroup *partnerRegroup) error {
	for _, constituent := range m.marked.Keys(tx, id) {
		mark := m.server.Group(tx, constituent).Regrouped[0]
		if !regroup.lists(constituent) || mark.Unused == servicesLacking(regroup.policy) {
			continue
		}
		mark.Unused = servicesLacking(regroup.policy)
		if err := m.server.groups.mark(tx, constituent, mark); err != nil {
			return err
		}
	}
	return nil
}
