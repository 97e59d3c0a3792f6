package gms

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"mcxd/gms/internal/access"
	"mcxd/internal/lib/fanout"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/store"
	"mcxd/internal/store/reconciler"
	"mcxd/xcap"
)

// formingTimeout covers the checks and the notifications. If a group is pending for longer, the
// node that was forming it has failed.
const formingTimeout = 2*responseTimeout + time.Second

// pendingGroup is the stored state of a regroup with partners' groups (TS 23.280 10.2.4.2). Its key
// is the temporary group's ID. It exists while the group is being formed, and while the
// <on-network-regrouped> elements are being removed from the partners' groups.
type pendingGroup struct {
	// Decided is when the regroup was begun, rolled back or torn down.
	Decided store.Instant `cbor:"1,keyasint"`
	// Foreign lists the partners' groups that may have an <on-network-regrouped> element.
	Foreign []ident.Group `cbor:"2,keyasint"`
	// These fields are empty during the removal. Reserved lists the temporary group and the local
	// constituents. Body is the pending document.
	Reserved []ident.Group `cbor:"3,keyasint,omitempty"`
	ETag     string        `cbor:"4,keyasint,omitempty"`
	Body     string        `cbor:"5,keyasint,omitempty"`
}

func (p *pendingGroup) isForming() bool { return p != nil && len(p.Reserved) > 0 }

func (p *pendingGroup) domains() []string {
	var domains []string
	for _, id := range p.Foreign {
		domains = append(domains, id.Domain())
	}
	return slices.Compact(slices.Sorted(slices.Values(domains)))
}

// pendingGroups is the forming GMS's side of the regroups across systems.
type pendingGroups struct {
	server  *Server
	table   *store.Table[ident.Group, pendingGroup]
	byGroup *store.Index[ident.Group, ident.Group, pendingGroup] // reserved or foreign
	jobs    *reconciler.Runner[ident.Group, pendingGroup]
	loaded  store.Instant // the latest Decided at start
	changes fanout.Hub[ident.Group, chan struct{}]
}

func loadPendingGroups(s *Server) (*pendingGroups, error) {
	table, err := store.NewTable[ident.Group, pendingGroup](s.config.Store, "formations", nil)
	if err != nil {
		return nil, err
	}
	p := &pendingGroups{server: s, table: table}
	s.config.Store.View(func(r store.Reader) {
		for _, record := range table.All(r) {
			p.loaded = max(p.loaded, record.Decided)
		}
	})
	p.byGroup = store.NewIndex(table, func(_ ident.Group, record *pendingGroup) []ident.Group {
		return slices.Concat(record.Reserved, record.Foreign)
	})
	p.jobs = reconciler.New(reconciler.Config[ident.Group, pendingGroup]{
		Store: s.config.Store, Table: table, Log: s.config.Log, Attempt: p.reconcile,
		Peer: func(_ ident.Group, record *pendingGroup) string { return strings.Join(record.domains(), " ") },
	})
	table.Follow(func(id ident.Group, _, _ *pendingGroup) {
		p.changes.Each(id, func(changed chan struct{}) {
			select {
			case changed <- struct{}{}:
			default:
			}
		})
	})
	return p, nil
}

// reserving returns the pending temporary group that has reserved a local group ID, as a
// constituent or as its own ID. It returns "" if there is none.
func (p *pendingGroups) reserving(r store.Reader, id ident.Group) ident.Group {
	for into, record := range p.byGroup.Find(r, id) {
		if slices.Contains(record.Reserved, id) {
			return into
		}
	}
	return ""
}

// pendingDocument returns the document of a group that is being formed, but only to a partner that
// owns one of its constituents.
func (p *pendingGroups) pendingDocument(r store.Reader, who *access.Caller, id ident.Group) *groupRecord {
	record := p.table.Get(r, id)
	if !record.isForming() || !slices.Contains(record.domains(), who.Partner().Domain) {
		return nil
	}
	return &groupRecord{
		ETag: record.ETag, Body: record.Body,
		policy: p.server.parsePartnerGroup(id, record.Body), template: memberTemplate(id, record.Body),
	}
}

// inParallel calls do for all the groups concurrently, and returns each one's error.
func inParallel(ids []ident.Group, do func(i int, id ident.Group) error) []error {
	var workers sync.WaitGroup
	errs := make([]error, len(ids))
	for i, id := range ids {
		workers.Go(func() { errs[i] = do(i, id) })
	}
	workers.Wait()
	return errs
}

// form forms a temporary group that has partners' groups among its constituents. Nothing is visible
// in this system until the last transaction, which applies all the rules again.
func (p *pendingGroups) form(job *regroupRequest, foreign []ident.Group) error {
	s, id := p.server, job.request.Asked.ID
	if err := p.fetchConstituents(job, foreign); err != nil {
		return err
	}
	p.awaitRemovals(id, foreign)
	var (
		pending *pendingGroup
		element policy.RegroupMark
	)
	if err := s.config.Store.Update(func(tx *store.Tx) (err error) {
		pending, element, err = p.begin(tx, job, foreign)
		return err
	}); err != nil {
		return err
	}
	notified, err := p.checkAndNotify(pending, element)
	if err == nil {
		err = s.config.Store.Update(func(tx *store.Tx) error { return p.finish(tx, job, pending) })
	}
	if err != nil && p.rollBack(id, pending, notified) == nil && refused(err) {
		p.awaitRemovals(id, nil)
	}
	return err
}

// fetchConstituents reads the partners' groups without their members. If a partner refuses to show
// a group, that group is assumed to restrict nothing, and the regroup check decides.
func (p *pendingGroups) fetchConstituents(job *regroupRequest, foreign []ident.Group) error {
	s := p.server
	var err error
	s.config.Store.View(func(r store.Reader) { _, err = s.groups.localConstituents(r, job.request.Asked, foreign) })
	if err != nil {
		return err
	}
	job.foreign = make([]*policy.Group, len(foreign))
	return cmp.Or(inParallel(foreign, func(i int, id ident.Group) error {
		response, err := s.requestPartner(s.ctx, partnerRequest{
			method: http.MethodPost, group: id, gmop: document.MemberlessRequest(),
		})
		if err == nil {
			job.foreign[i] = s.parsePartnerGroup(id, response.Body)
		} else if !refused(err) {
			return err
		}
		if job.foreign[i] == nil {
			job.foreign[i] = &policy.Group{ID: id, Services: access.AllServices, Settings: regroupDefaults(nil)}
		}
		job.foreign[i], err = sharedWith(job.foreign[i], s.config.System.Domain)
		return err
	})...)
}

func (p *pendingGroups) begin(
	tx *store.Tx, job *regroupRequest, foreign []ident.Group,
) (*pendingGroup, policy.RegroupMark, error) {
	s, id := p.server, job.request.Asked.ID
	record, local, err := s.groups.compose(tx, job)
	switch {
	case err != nil:
		return nil, policy.RegroupMark{}, err
	case p.table.Get(tx, id) != nil:
		return nil, policy.RegroupMark{}, s.groups.refuseID(tx, xcap.Path{},
			"a partner has yet to remove the marks of an earlier "+string(id))
	case id.Domain() != s.config.System.Domain:
		return nil, policy.RegroupMark{}, s.groups.refuseID(tx, job.at,
			"a partner finds a temporary group by its domain, which must be "+s.config.System.Domain)
	}
	pending := &pendingGroup{
		Decided: s.config.Store.Serial(tx), Foreign: foreign, Reserved: []ident.Group{id},
		ETag: job.etag, Body: record.Body,
	}
	for _, constituent := range local {
		pending.Reserved = append(pending.Reserved, constituent.ID)
	}
	p.table.Put(tx, id, pending)
	requestor := job.who.ID()
	if requestor.Domain() != s.config.System.Domain {
		requestor = anonymous
	}
	return pending, regroupedElementFor(record.policy, record.policy, requestor), nil
}

// checkAndNotify sends the regroup check for each partner's group, and then the regroup
// notification. It returns the groups that may now have an <on-network-regrouped> element.
func (p *pendingGroups) checkAndNotify(
	pending *pendingGroup, element policy.RegroupMark,
) (notified []ident.Group, err error) {
	s := p.server
	ctx, cancel := context.WithTimeout(s.ctx, formingTimeout)
	defer cancel()
	send := func(op document.ConstituentOperation) []error {
		return inParallel(pending.Foreign, func(_ int, id ident.Group) error {
			q := regroupedRequest(http.MethodPost, id, element.Into, pending.Decided)
			q.gmop = op.Request(element)
			_, err := s.requestPartner(ctx, q)
			if refused(err) {
				return access.Forbid("group %s cannot be regrouped: %v", id, err)
			}
			return err
		})
	}
	if err := cmp.Or(send(document.RegroupCheck)...); err != nil {
		return nil, err
	}
	errs := send(document.RegroupNotification)
	for i, id := range pending.Foreign {
		if !refused(errs[i]) {
			notified = append(notified, id)
		}
	}
	return notified, cmp.Or(errs...)
}

func (p *pendingGroups) finish(tx *store.Tx, job *regroupRequest, pending *pendingGroup) error {
	id := job.request.Asked.ID
	if !p.isCurrent(tx, id, pending) {
		return xcap.Refuse(http.StatusServiceUnavailable, "the regroup took too long, and was undone; try again")
	}
	p.table.Delete(tx, id)
	if err := p.server.groups.form(tx, job); err != nil {
		return err
	}
	if p.server.groups.table.Get(tx, id).Body != pending.Body {
		return access.Forbid(
			"a group's services, priority or security level changed while the partner was asked; try again")
	}
	return nil
}

// isCurrent reports whether the stored record is still the given one.
func (p *pendingGroups) isCurrent(r store.Reader, id ident.Group, pending *pendingGroup) bool {
	stored := p.table.Get(r, id)
	return stored != nil && stored.Decided == pending.Decided && stored.ETag == pending.ETag
}
