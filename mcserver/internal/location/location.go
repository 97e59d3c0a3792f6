// Package location keeps the positions that MC clients report (TS 24.379 13).
//
// The server asks a newly authorised client for periodic reports. It stores the latest
// report of each client under the client's SIP identity, for all services together.
// Each new position runs the area rules again for the users of that identity.
package location

import (
	"slices"
	"time"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/tables"
	"mcxd/mcserver/internal/userrecord"
	"mcxd/sip"
)

// maxReports bounds the stored reports of one SIP identity. The oldest is dropped first.
const maxReports = 32

// Options is what a Tracker needs.
type Options struct {
	Tables    *tables.Tables
	Positions *store.Table[string, model.Positions]
	Records   *userrecord.Records
	Messages  *outbound.Clients
	// Interval is how often clients are asked to report. With 0 they are not asked.
	Interval time.Duration
}

// Tracker is the writer of the table of positions.
type Tracker struct {
	options Options
	db      *tables.Tables
}

// New returns a Tracker.
func New(options Options) *Tracker { return &Tracker{options, options.Tables} }

// Configure asks a newly authorised client for reports (TS 24.379 13.2.2).
func (t *Tracker) Configure(tx *store.Tx, svc service.ID, user ident.User, c *model.Client) {
	if t.options.Interval == 0 {
		return
	}
	info := sipbody.Info{Service: svc, RequestURI: ident.URI(user)}
	t.options.Messages.SendAfter(tx, c.Endpoint, "the location configuration", info,
		sip.Part{Type: svc.Names().LocationType, Body: sipbody.RenderLocationConfiguration(svc, t.options.Interval)})
}

// ServeReport serves a MESSAGE with a location report (TS 24.379 13.2.4).
func (t *Tracker) ServeReport(q *request.Request) error {
	point, err := q.Position()
	if err != nil {
		return err
	}
	return q.Commit(func(tx *store.Tx) (none sip.Response, err error) {
		caller, err := q.ActiveCaller(tx)
		if err != nil {
			return none, err
		}
		if q.Info.Client == "" && t.db.User(tx, q.Service, caller.User).Ambiguous(q.Endpoint(tx, "", "")) {
			return none, sip.Refuse(403, "%s has several devices: name this one in the <%s-client-id> of an info body",
				q.Sender().URI, q.Service)
		}
		t.Update(tx, q, point)
		return sip.Response{Status: 200}, nil
	})
}

// Update stores the position of a request's sender, and applies the areas of every
// service to it. It does nothing if point is nil.
func (t *Tracker) Update(tx *store.Tx, q *request.Request, point *geo.Point) {
	if point == nil {
		return
	}
	id := q.Sender()
	latest := model.LocationReport{
		Client: q.Info.Client, From: q.Endpoint(tx, string(q.Info.Client), ""), Point: *point, At: store.Now(),
	}
	reports := slices.DeleteFunc(t.reportsOf(tx, id), func(r model.LocationReport) bool {
		return r.Client == latest.Client && (r.Client != "" || r.From.Same(latest.From))
	})
	t.put(tx, id, append(reports[max(0, len(reports)+1-maxReports):], latest))
	for _, key := range t.db.Users.ByIMPU.Keys(tx, id.URI) {
		svc, user := key.Split()
		t.options.Records.Enforce(tx, svc, user)
	}
}

// Rebind moves the reports of a registration to the registration that replaces it.
func (t *Tracker) Rebind(tx *store.Tx, from, to sip.Endpoint) {
	reports := t.reportsOf(tx, from.Identity)
	for i := range reports {
		if reports[i].From.Same(from) {
			reports[i].From = to
		}
	}
	t.put(tx, from.Identity, reports)
}

// Forget deletes the matching reports of a SIP identity, except those of a client that is still logged on.
func (t *Tracker) Forget(tx *store.Tx, id sip.Identity, match func(*model.LocationReport) bool) {
	all := t.reportsOf(tx, id)
	kept := slices.DeleteFunc(all, func(r model.LocationReport) bool { return match(&r) && !t.inUse(tx, &r) })
	if len(kept) < len(all) {
		t.put(tx, id, kept)
	}
}

func (t *Tracker) inUse(r store.Reader, report *model.LocationReport) bool {
	id := report.From.Identity
	for _, u := range t.db.Users.ByIMPU.Find(r, id.URI) {
		if slices.ContainsFunc(u.Clients, func(c model.Client) bool {
			return c.Endpoint.Identity == id && report.IsFrom(&c)
		}) {
			return true
		}
	}
	return false
}

// reportsOf returns a copy, which the caller may change.
func (t *Tracker) reportsOf(r store.Reader, id sip.Identity) []model.LocationReport {
	return slices.Clone(t.db.Positions.Get(r, id.String()).All())
}

func (t *Tracker) put(tx *store.Tx, id sip.Identity, reports []model.LocationReport) {
	if len(reports) == 0 {
		t.options.Positions.Delete(tx, id.String())
	} else {
		t.options.Positions.Put(tx, id.String(), &model.Positions{Reports: reports})
	}
}
