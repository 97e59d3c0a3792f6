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

// partnerRegroup is a partner's temporary group that has constituents in this system. Its key is
// its ID.
type partnerRegroup struct {
	// Decided is the decidedHeader of the last notification, and Notified is when that arrived.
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
	p.policy, p.template = s.parsePartnerGroup(id, p.Body), memberTemplate(id, p.Body)
	p.whole = xcap.Foreign(p.ETag, p.Body)
}

func (p *partnerRegroup) lists(id ident.Group) bool {
	return p.policy != nil && slices.Contains(p.policy.Constituents, id)
}

// partnerRegroups is the constituent's side of the regroups across systems. A local group keeps its
// <on-network-regrouped> element only while the forming GMS has a document that lists the group. So
// no element outlives its regroup, even if a request was lost or late.
type partnerRegroups struct {
	server       *Server
	table        *store.Table[ident.Group, partnerRegroup]
	constituents *store.Index[ident.Group, ident.Group, groupRecord] // by the temporary group
	jobs         *reconciler.Runner[ident.Group, partnerRegroup]
}

func loadPartnerRegroups(s *Server) (*partnerRegroups, error) {
	table, err := store.NewTable(s.config.Store, "partner-regroups", func(id ident.Group, r *partnerRegroup) error {
		r.parse(s, id)
		return nil
	})
	if err != nil {
		return nil, err
	}
	p := &partnerRegroups{server: s, table: table}
	p.constituents = store.NewIndex(s.groups.table, func(_ ident.Group, record *groupRecord) (into []ident.Group) {
		for _, element := range record.policy.Regrouped {
			into = append(into, element.Into)
		}
		return into
	})
	p.jobs = reconciler.New(reconciler.Config[ident.Group, partnerRegroup]{
		Store: s.config.Store, Table: table, Log: s.config.Log, Attempt: p.confirm,
		Peer: func(id ident.Group, _ *partnerRegroup) string { return id.Domain() },
	})
	table.Follow(func(id ident.Group, _, _ *partnerRegroup) { s.xcap.Changed(pathByID(document.GroupAUID, id)) })
	return p, nil
}

// parsed returns the policy in the copy of a temporary group's document, or nil.
func (p *partnerRegroups) parsed(r store.Reader, id ident.Group) *policy.Group {
	if record := p.table.Get(r, id); record != nil {
		return record.policy
	}
	return nil
}

// copyFor returns a partner's temporary group to the members of its local constituents, whom the
// partner does not know. It returns nil to other users.
func (p *partnerRegroups) copyFor(r store.Reader, who *access.Caller, id ident.Group) *xcap.Document {
	record := p.table.Get(r, id)
	if record == nil || record.policy == nil {
		return nil
	}
	doc := record.whole
	if p.server.access.ReadsAll(who) {
		return &doc
	}
	for _, constituent := range p.constituents.Find(r, id) {
		if isMember(constituent.policy, who) {
			showOwnParts(&doc, record.template, who)
			doc.View += record.whole.View
			return &doc
		}
	}
	return nil
}

// fetch returns a record with the forming GMS's current document. The record has no policy if there
// is no document. If known is still current, fetch returns known itself.
func (p *partnerRegroups) fetch(ctx context.Context, id ident.Group, known *partnerRegroup) (*partnerRegroup, error) {
	s := p.server
	response, err := s.requestPartner(ctx, partnerRequest{
		method: http.MethodGet, group: id, header: ifNoneMatch(known.ETag),
	})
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
		return nil, xcap.Refuse(http.StatusBadGateway,
			"%s sent a document that is not a valid one of %s", s.ownerOf(id), id)
	}
	return next, nil
}

// confirm is the reconciler job, which is repeated for as long as the record exists. It checks that
// the temporary group still lists the local constituents. If the partner does not answer, they stay
// regrouped.
func (p *partnerRegroups) confirm(ctx context.Context, id ident.Group, known *partnerRegroup) (err error) {
	s, current := p.server, &partnerRegroup{}
	graceOver := known.Decided != 0 || store.Now() > known.Notified.Add(storeGracePeriod)
	if s.ownerOf(id) != nil {
		if current, err = p.fetch(ctx, id, known); err != nil {
			return err
		}
	}
	orphans := func(r store.Reader) []ident.Group {
		return slices.DeleteFunc(p.constituents.Keys(r, id), func(constituent ident.Group) bool {
			return !graceOver || current.lists(constituent)
		})
	}
	changed := current != known
	s.config.Store.View(func(r store.Reader) { changed = changed || len(orphans(r)) > 0 })
	if !changed {
		return nil
	}
	return s.config.Store.Update(func(tx *store.Tx) error {
		if stored := p.table.Get(tx, id); stored == nil || stored.Notified != known.Notified {
			return nil // a notification or a tear-down came meanwhile
		}
		p.table.Put(tx, id, current)
		for _, orphan := range orphans(tx) {
			p.removeRegrouped(tx, string(s.config.System.GMS), orphan, id)
		}
		return p.updateServices(tx, id, current)
	})
}

// updateServices records in each element which services the temporary group lacks. It is needed for
// a GMS that stores its temporary group only after the notification.
func (p *partnerRegroups) updateServices(tx *store.Tx, id ident.Group, regroup *partnerRegroup) error {
	for _, constituent := range p.constituents.Keys(tx, id) {
		element := p.server.Group(tx, constituent).Regrouped[0]
		if !regroup.lists(constituent) || element.Unused == servicesLacking(regroup.policy) {
			continue
		}
		element.Unused = servicesLacking(regroup.policy)
		if err := p.server.groups.putRegrouped(tx, constituent, element); err != nil {
			return err
		}
	}
	return nil
}
