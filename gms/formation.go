package gms

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"mcxd/internal/lib/fanout"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/store"
	"mcxd/internal/store/reconciler"
	"mcxd/xcap"
)

// formingTime covers the checks and the notifications. A formation that is older
// has lost the node that ran it.
const formingTime = 2*answerTimeout + time.Second

// formation is the stored intent of a regroup with partners' groups (TS 23.280
// 10.2.4.2), by the temporary group's ID. It exists while the group is being
// formed, and while the partners' marks are being removed.
type formation struct {
	// Decided is when the regroup was begun or given up.
	Decided store.Instant `cbor:"1,keyasint"`
	// Foreign lists the partners' groups that may have a mark.
	Foreign []ident.Group `cbor:"2,keyasint"`
	// The rest is empty once the marks are to be removed. Reserved has the
	// temporary group and the local constituents. Body is the document to be.
	Reserved []ident.Group `cbor:"3,keyasint,omitempty"`
	ETag     string        `cbor:"4,keyasint,omitempty"`
	Body     string        `cbor:"5,keyasint,omitempty"`
}

func (f *formation) underWay() bool { return f != nil && len(f.Reserved) > 0 }

func (f *formation) domains() []string {
	var domains []string
	for _, id := range f.Foreign {
		domains = append(domains, id.Domain())
	}
	return slices.Compact(slices.Sorted(slices.Values(domains)))
}

// formations is the forming GMS's side of the regroups across systems.
type formations struct {
	server  *Server
	table   *store.Table[ident.Group, formation]
	byGroup *store.Index[ident.Group, ident.Group, formation] // reserved or foreign
	errands *reconciler.Runner[ident.Group, formation]
	loaded  store.Instant
	changes fanout.Hub[ident.Group, chan struct{}]
}

func loadFormations(s *Server) (*formations, error) {
	table, err := store.NewTable[ident.Group, formation](s.config.Store, "formations", nil)
	if err != nil {
		return nil, err
	}
	f := &formations{server: s, table: table, loaded: store.Now()}
	f.byGroup = store.NewIndex(table, func(_ ident.Group, record *formation) []ident.Group {
		return slices.Concat(record.Reserved, record.Foreign)
	})
	f.errands = reconciler.New(reconciler.Config[ident.Group, formation]{
		Store: s.config.Store, Table: table, Log: s.config.Log, Attempt: f.undo,
		Lane: func(_ ident.Group, record *formation) string { return strings.Join(record.domains(), " ") },
	})
	table.Follow(func(id ident.Group, _, _ *formation) {
		f.changes.Each(id, func(changed chan struct{}) {
			select {
			case changed <- struct{}{}:
			default:
			}
		})
	})
	return f, nil
}

// reserving gives the temporary group that is being formed with or as a local group, or "".
func (f *formations) reserving(r store.Reader, id ident.Group) ident.Group {
	for into, record := range f.byGroup.Find(r, id) {
		if slices.Contains(record.Reserved, id) {
			return into
		}
	}
	return ""
}

// draft shows the document to be to a partner that is asked to mark a group for it.
func (f *formations) draft(r store.Reader, who *caller, id ident.Group) *groupRecord {
	record := f.table.Get(r, id)
	if !record.underWay() || !slices.Contains(record.domains(), who.partner().Domain) {
		return nil
	}
	return &groupRecord{
		ETag: record.ETag, Body: record.Body, policy: f.server.partnersGroup(id, record.Body), plan: memberPlan(id, record.Body),
	}
}

// atOnce does something for each group at the same time, and gives each one's error.
func atOnce(ids []ident.Group, do func(i int, id ident.Group) error) []error {
	var workers sync.WaitGroup
	errs := make([]error, len(ids))
	for i, id := range ids {
		workers.Go(func() { errs[i] = do(i, id) })
	}
	workers.Wait()
	return errs
}

// run forms a temporary group that has the partners' groups among its constituents.
// Nothing shows in this system until the last transaction, which applies all
// the rules again.
func (f *formations) run(job *regrouping, foreign []ident.Group) error {
	s, id := f.server, job.request.Asked.ID
	if err := f.learn(job, foreign); err != nil {
		return err
	}
	f.settle(id, foreign)
	var (
		intent *formation
		mark   policy.RegroupMark
	)
	if err := s.config.Store.Update(func(tx *store.Tx) (err error) {
		intent, mark, err = f.begin(tx, job, foreign)
		return err
	}); err != nil {
		return err
	}
	marked, err := f.persuade(intent, mark)
	if err == nil {
		err = s.config.Store.Update(func(tx *store.Tx) error { return f.finish(tx, job, intent) })
	}
	if err != nil && f.abandon(id, intent, marked) == nil && refused(err) {
		f.settle(id, nil)
	}
	return err
}

// learn reads the partners' groups without their members. A group that its GMS
// will not show is taken to restrict nothing, and the check decides.
func (f *formations) learn(job *regrouping, foreign []ident.Group) error {
	s := f.server
	var err error
	s.config.Store.View(func(r store.Reader) { _, err = s.groups.localConstituents(r, job.request.Asked, foreign) })
	if err != nil {
		return err
	}
	job.foreign = make([]*policy.Group, len(foreign))
	return cmp.Or(atOnce(foreign, func(i int, id ident.Group) error {
		response, err := s.ask(s.ctx, partnerRequest{method: http.MethodPost, group: id, gmop: document.MemberlessRequest()})
		if err == nil {
			job.foreign[i] = s.partnersGroup(id, response.Body)
		} else if !refused(err) {
			return err
		}
		if job.foreign[i] == nil {
			job.foreign[i] = &policy.Group{ID: id, Services: everyService, Settings: regroupDefaults(nil)}
		}
		job.foreign[i], err = sharedWith(job.foreign[i], s.config.System.Domain)
		return err
	})...)
}

func (f *formations) begin(tx *store.Tx, job *regrouping, foreign []ident.Group) (*formation, policy.RegroupMark, error) {
	s, id := f.server, job.request.Asked.ID
	record, local, err := s.groups.compose(tx, job)
	switch {
	case err != nil:
		return nil, policy.RegroupMark{}, err
	case f.table.Get(tx, id) != nil:
		return nil, policy.RegroupMark{}, s.groups.refuseID(tx, xcap.Path{}, "a partner has yet to remove the marks of an earlier "+string(id))
	case id.Domain() != s.config.System.Domain:
		return nil, policy.RegroupMark{}, s.groups.refuseID(tx, job.at, "a partner finds a temporary group by its domain, which must be "+s.config.System.Domain)
	}
	intent := &formation{Decided: store.Now(), Foreign: foreign, Reserved: []ident.Group{id}, ETag: job.etag, Body: record.Body}
	for _, constituent := range local {
		intent.Reserved = append(intent.Reserved, constituent.ID)
	}
	f.table.Put(tx, id, intent)
	requestor := job.who.id()
	if requestor.Domain() != s.config.System.Domain {
		requestor = anonymous
	}
	return intent, markFor(record.policy, record.policy, requestor), nil
}

// persuade has every partner's group checked, and then marked. It gives those that may have a mark.
func (f *formations) persuade(intent *formation, mark policy.RegroupMark) (marked []ident.Group, err error) {
	s := f.server
	ctx, cancel := context.WithDeadline(s.ctx, intent.Decided.Add(formingTime).Time())
	defer cancel()
	send := func(op document.MarkOperation) []error {
		return atOnce(intent.Foreign, func(_ int, id ident.Group) error {
			q := markRequest(http.MethodPost, id, mark.Into, intent.Decided)
			q.gmop = op.Request(mark)
			_, err := s.ask(ctx, q)
			if refused(err) {
				return forbid("group %s cannot be regrouped: %v", id, err)
			}
			return err
		})
	}
	if err := cmp.Or(send(document.RegroupCheck)...); err != nil {
		return nil, err
	}
	errs := send(document.RegroupNotification)
	for i, id := range intent.Foreign {
		if !refused(errs[i]) {
			marked = append(marked, id)
		}
	}
	return marked, cmp.Or(errs...)
}

func (f *formations) finish(tx *store.Tx, job *regrouping, intent *formation) error {
	id := job.request.Asked.ID
	if !f.holds(tx, id, intent) {
		return xcap.Refuse(http.StatusServiceUnavailable, "the regroup took too long, and was undone; try again")
	}
	f.table.Delete(tx, id)
	if err := f.server.groups.form(tx, job); err != nil {
		return err
	}
	if f.server.groups.table.Get(tx, id).Body != intent.Body {
		return forbid("a group's services, priority or security level changed while the partner was asked; try again")
	}
	return nil
}

// holds reports whether the stored formation is still at that stage.
func (f *formations) holds(r store.Reader, id ident.Group, intent *formation) bool {
	stored := f.table.Get(r, id)
	return stored != nil && stored.Decided == intent.Decided && stored.ETag == intent.ETag
}
