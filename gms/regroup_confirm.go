package gms

import (
	"context"
	"net/http"
	"slices"
	"time"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/redact"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/store"
	"mcxd/internal/store/reconciler"
	"mcxd/xcap"
)

// storeGracePeriod is how long after its notification another vendor's GMS may take
// to store the temporary group.
const storeGracePeriod = 3 * time.Second

// partnerRegroup is a partner's temporary group that has marked groups of this
// system. Its key is its ID.
type partnerRegroup struct {
	// Decided is the decidedHeader of the last notification, and Marked when that came.
	Decided  store.Instant `cbor:"1,keyasint,omitempty"`
	Notified store.Instant `cbor:"2,keyasint"`
	// ETag and Body are a copy of its document, once that has been read.
	ETag string `cbor:"3,keyasint,omitempty"`
	Body string `cbor:"4,keyasint,omitempty"`

	policy   *policy.Group // nil without a copy
	whole    xcap.Document
	template func() *redact.Template
}

func (p *partnerRegroup) parse(s *Server, id ident.Group) {
	p.policy, p.whole, p.template = s.parsePartnerGroup(id, p.Body), xcap.Foreign(p.ETag, p.Body), memberTemplate(id, p.Body)
}

func (p *partnerRegroup) lists(id ident.Group) bool {
	return p.policy != nil && slices.Contains(p.policy.Constituents, id)
}

// partnerRegroups is the constituent's side of the regroups across systems. A mark
// stands for as long as the forming GMS has a document that lists the group, so
// none outlives its regroup, whatever request was lost or late.
type partnerRegroups struct {
	server       *Server
	table        *store.Table[ident.Group, partnerRegroup]
	constituents *store.Index[ident.Group, ident.Group, groupRecord] // by the temporary group
	jobs         *reconciler.Runner[ident.Group, partnerRegroup]
}

func loadPartnerRegroups(s *Server) (*partnerRegroups, error) {
	table, err := store.NewTable(s.config.Store, "partner-regroups", func(id ident.Group, record *partnerRegroup) error {
		record.parse(s, id)
		return nil
	})
	if err != nil {
		return nil, err
	}
	m := &partnerRegroups{server: s, table: table}
	m.constituents = store.NewIndex(s.groups.table, func(_ ident.Group, record *groupRecord) (into []ident.Group) {
		for _, element := range record.policy.Regrouped {
			into = append(into, element.Into)
		}
		return into
	})
	m.jobs = reconciler.New(reconciler.Config[ident.Group, partnerRegroup]{
		Store: s.config.Store, Table: table, Log: s.config.Log, Attempt: m.confirm,
		Lane: func(id ident.Group, _ *partnerRegroup) string { return id.Domain() },
	})
	table.Follow(func(id ident.Group, _, _ *partnerRegroup) { s.xcap.Changed(pathByID(document.GroupAUID, id)) })
	return m, nil
}

// parsed gives the policy of the copy, or nil.
func (m *partnerRegroups) parsed(r store.Reader, id ident.Group) *policy.Group {
	if record := m.table.Get(r, id); record != nil {
		return record.policy
	}
	return nil
}

// copyFor shows a partner's temporary group to the members of its constituents
// here, of whom the partner knows nothing. It gives nil to others.
func (m *partnerRegroups) copyFor(r store.Reader, who *access.Caller, id ident.Group) *xcap.Document {
	record := m.table.Get(r, id)
	if record == nil || record.policy == nil {
		return nil
	}
	doc := record.whole
	if m.server.access.ReadsAll(who) {
		return &doc
	}
	for _, constituent := range m.constituents.Find(r, id) {
		if isMember(constituent.policy, who) {
			showOwnParts(&doc, record.template, who)
			doc.View += record.whole.View
			return &doc
		}
	}
	return nil
}

// fetch gives a record with the forming GMS's current document, which has no
// policy if there is none. It gives known itself if that is current.
func (m *partnerRegroups) fetch(ctx context.Context, id ident.Group, known *partnerRegroup) (*partnerRegroup, error) {
	s := m.server
	response, err := s.requestPartner(ctx, partnerRequest{method: http.MethodGet, group: id, header: ifNoneMatch(known.ETag)})
	switch {
	case statusOf(err) == http.StatusNotFound:
		response = &xcap.Response{}
	case err != nil:
		return nil, err
	}
	if response.Status == http.StatusNotModified || response.Body == known.Body && response.ETag == known.ETag {
		return known, nil
	}
	next := &partnerRegroup{Decided: known.Decided, Notified: known.Notified, ETag: response.ETag, Body: response.Body}
	if next.parse(s, id); next.policy == nil && response.Status != 0 {
		return nil, xcap.Refuse(http.StatusBadGateway, "%s sent a document that is not a valid one of %s", s.ownerOf(id), id)
	}
	return next, nil
}

// confirm is the errand, which is owed for as long as there is a mark. A partner
// that does not answer has not torn the group down.
func (m *partnerRegroups) confirm(ctx context.Context, id ident.Group, known *partnerRegroup) (err error) {
	s, current := m.server, &partnerRegroup{}
	graceOver := known.Decided != 0 || store.Now() > known.Notified.Add(storeGracePeriod)
	if s.ownerOf(id) != nil {
		if current, err = m.fetch(ctx, id, known); err != nil {
			return err
		}
	}
	orphans := func(r store.Reader) []ident.Group {
		return slices.DeleteFunc(m.constituents.Keys(r, id), func(marked ident.Group) bool { return !graceOver || current.lists(marked) })
	}
	changed := current != known
	s.config.Store.View(func(r store.Reader) { changed = changed || len(orphans(r)) > 0 })
	if !changed {
		return nil
	}
	return s.config.Store.Update(func(tx *store.Tx) error {
		if stored := m.table.Get(tx, id); stored == nil || stored.Notified != known.Notified {
			return nil // a notification or a tear-down came meanwhile
		}
		m.table.Put(tx, id, current)
		for _, orphan := range orphans(tx) {
			m.removeRegrouped(tx, string(s.config.System.GMS), orphan, id)
		}
		return m.updateServices(tx, id, current)
	})
}

// updateServices completes the marks of a GMS that stores its temporary group only
// after the notification.
func (m *partnerRegroups) updateServices(tx *store.Tx, id ident.Group, regroup *partnerRegroup) error {
	for _, constituent := range m.constituents.Keys(tx, id) {
		element := m.server.Group(tx, constituent).Regrouped[0]
		if !regroup.lists(constituent) || element.Unused == servicesLacking(regroup.policy) {
			continue
		}
		element.Unused = servicesLacking(regroup.policy)
		if err := m.server.groups.putRegrouped(tx, constituent, element); err != nil {
			return err
		}
	}
	return nil
}
