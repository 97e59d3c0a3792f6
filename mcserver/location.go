package mcserver

import (
	"slices"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// maxFixes bounds the positions of one SIP identity. The oldest goes first.
const maxFixes = 32

// positions is where the devices of one SIP identity last were. A device is in
// one place for all services, so this is not part of a user's record.
type positions struct {
	Fixes []fix `cbor:"1,keyasint"` // the latest last
}

// fix is a reported position, with as much as the report said of its device.
type fix struct {
	Client ident.Client  `cbor:"1,keyasint,omitempty"`
	From   sip.Endpoint  `cbor:"2,keyasint"`
	Point  geo.Point     `cbor:"3,keyasint"`
	At     store.Instant `cbor:"4,keyasint"`
}

func (f fix) concerns(d *device) bool {
	if f.Client != "" {
		return f.Client == d.ID
	}
	return f.From.Same(d.Endpoint) && !f.From.Unsure
}

func (p *positions) fixes() []fix {
	if p == nil {
		return nil
	}
	return p.Fixes
}

// of gives the latest position of one of a user's devices, or nil. A report that
// cannot be traced to a device counts if the user has only one at that identity.
func (p *positions) of(u *user, d *device) *geo.Point {
	if p == nil {
		return nil
	}
	alone := !slices.ContainsFunc(u.Devices, func(v device) bool { return v.ID != d.ID && v.Endpoint.Identity == d.Endpoint.Identity })
	for i, f := range slices.Backward(p.Fixes) {
		if f.concerns(d) && (f.Client != "" || !u.ambiguous(f.From)) || alone && f.Client == "" && (f.From.Binding == "" || d.Endpoint.Binding == "") {
			return &p.Fixes[i].Point
		}
	}
	return nil
}

// ambiguous reports whether a request from the endpoint fits several of the user's devices.
func (u *user) ambiguous(from sip.Endpoint) bool {
	fitting := 0
	for _, d := range u.devices() {
		if d.Endpoint.Same(from) || from.Unsure && d.Endpoint.Identity == from.Identity {
			fitting++
		}
	}
	return fitting > 1 && from.Shared()
}

// configureLocation asks a newly authorised client for reports (TS 24.379 13.2.2).
func (s *Server) configureLocation(d *draft, dev *device) {
	if s.config.ReportInterval == 0 {
		return
	}
	svc := d.standing.svc
	s.tell(d.tx, dev, "the location configuration", sipbody.Info{Service: svc, RequestURI: ident.URI(d.standing.user)},
		sip.Part{Type: svc.Names().LocationType, Body: sipbody.RenderLocationConfiguration(svc, s.config.ReportInterval)})
}

// takeReport serves a location report (TS 24.379 13.2.4).
func (s *Server) takeReport(q *request) error {
	point, err := q.position()
	if err != nil {
		return err
	}
	return q.Commit(func(tx *store.Tx) (sip.Response, error) {
		caller, err := s.activeCaller(tx, q)
		if err != nil {
			return sip.Response{}, err
		}
		if q.info.Client == "" && s.users.Get(tx, scope(q.svc, caller.user)).ambiguous(q.Endpoint(tx, "", "")) {
			return sip.Response{}, sip.Refuse(400, "%s has several devices: name this one in the <%s-client-id> of an info body", q.Sender().URI, q.svc)
		}
		if point != nil {
			s.move(tx, q, *point)
		}
		return sip.Response{Status: 200}, nil
	})
}

// position gives the position that a request reports, or nil.
func (q *request) position() (*geo.Point, error) {
	report, ok := q.locationPart()
	if !ok {
		return nil, nil
	}
	point, err := sipbody.ReadReport(q.svc, report)
	if err != nil {
		return nil, badBody(err)
	}
	return point, nil
}

// move stores the sender's position, and applies the areas of every service to it.
func (s *Server) move(tx *store.Tx, q *request, to geo.Point) {
	id := q.Sender()
	latest := fix{q.info.Client, q.Endpoint(tx, string(q.info.Client), ""), to, store.Now()}
	fixes := slices.DeleteFunc(slices.Clone(s.positions.Get(tx, id.String()).fixes()), func(f fix) bool {
		return f.Client == latest.Client && (f.Client != "" || f.From.Same(latest.From))
	})
	s.positions.Put(tx, id.String(), &positions{append(fixes[max(0, len(fixes)+1-maxFixes):], latest)})
	for _, key := range s.users.byIdentity.Keys(tx, id.URI) {
		svc, user := key.split()
		s.edit(tx, svc, user).enforce()
	}
}

func (s *Server) forgetPositions(tx *store.Tx, id sip.Identity, match func(fix) bool) {
	all := s.positions.Get(tx, id.String()).fixes()
	switch kept := slices.DeleteFunc(slices.Clone(all), match); len(kept) {
	case len(all):
	case 0:
		s.positions.Delete(tx, id.String())
	default:
		s.positions.Put(tx, id.String(), &positions{kept})
	}
}

// positionInUse reports whether a fix is that of a device that is still logged on.
func (s *Server) positionInUse(r store.Reader, f fix) bool {
	id := f.From.Identity
	for _, u := range s.users.byIdentity.Find(r, id.URI) {
		if slices.ContainsFunc(u.Devices, func(d device) bool { return d.Endpoint.Identity == id && f.concerns(&d) }) {
			return true
		}
	}
	return false
}

// track notes which areas each device is in, and tells it of entries and exits.
func (d *draft) track() (changed bool) {
	svc, id := d.standing.svc, d.standing.user
	for i := range d.Devices {
		dev := &d.Devices[i]
		at := d.standing.position(&d.user, dev)
		if at == nil || d.standing.unfit().rule != "" {
			continue
		}
		inside, crossings := locate(dev, *at, d.trackedGroups())
		for _, c := range crossings {
			d.server.tell(d.tx, dev, "the group area notice",
				sipbody.Info{Service: svc, RequestURI: ident.URI(id), AssociatedGroup: c.group, InsideArea: sipbody.FlagOf(c.entered)})
		}
		if !slices.Equal(inside, dev.Inside) {
			dev.Inside, changed = inside, true
		}
	}
	return changed
}
