// Package request decodes what all MC requests share.
//
// A Decoder turns a SIP request into a Request: it finds the service, reads the info
// body and verifies the access token. If the GMS is another process, it also fetches
// the policy that the request names, because a transaction must not wait for that.
// Inside its transaction a procedure then asks the Request who the caller is.
package request

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/tables"
	"mcxd/sip"
)

// Request is a SIP request with its service, its info body and its token.
type Request struct {
	*sip.Request
	Service service.ID
	Info    *sipbody.Info // empty if the request has none
	Bearer  ident.User    // the user of its access token, if it has one
	Claims  *token.Claims // of that token

	hasInfo bool
	db      *tables.Tables
}

// Decoder decodes requests.
type Decoder struct {
	db     *tables.Tables
	tokens *token.Verifier
}

// NewDecoder returns a Decoder.
func NewDecoder(db *tables.Tables, tokens *token.Verifier) *Decoder { return &Decoder{db, tokens} }

// Decode decodes a request that says which service it is for.
func (d *Decoder) Decode(r *sip.Request) (*Request, error) {
	svc, err := serviceOf(r)
	if err != nil {
		return nil, err
	}
	return d.DecodeAs(r, svc)
}

// DecodeAs decodes a request whose service is known, as it is inside a dialog.
func (d *Decoder) DecodeAs(r *sip.Request, svc service.ID) (*Request, error) {
	q := &Request{Request: r, Service: svc, db: d.db}
	if body, ok := r.Part(svc.Names().InfoType); ok {
		var err error
		if q.Info, err = sipbody.ReadInfo(svc, body); err != nil {
			return nil, refuse.BadBody(err)
		}
		q.hasInfo = true
	} else {
		q.Info = &sipbody.Info{Service: svc}
	}
	if err := d.readToken(q); err != nil {
		return nil, err
	}
	return q, d.prefetch(q)
}

// DecodePublish is Decode for a PUBLISH. One without a body has only its
// SIP-If-Match to say which service and user it is about.
func (d *Decoder) DecodePublish(r *sip.Request, publications *sip.Publications) (*Request, error) {
	if len(r.Parts()) > 0 {
		return d.Decode(r)
	}
	var (
		matched sip.Resource
		err     error
	)
	if d.db.Store.View(func(st store.Reader) { matched, err = publications.Match(st, r, false) }); err != nil {
		return nil, err
	}
	target := model.TargetOf(matched)
	q, err := d.DecodeAs(r, target.Service)
	if err == nil {
		q.Info.RequestURI, q.hasInfo = ident.URI(target.User), true
	}
	return q, err
}

// serviceOf finds the service by the asserted or preferred ICSI, and otherwise by the types of the bodies.
func serviceOf(r *sip.Request) (service.ID, error) {
	var inBodies []service.ID
	for _, svc := range service.All {
		names := svc.Names()
		if slices.ContainsFunc(r.Parts(), func(p sip.Part) bool {
			return p.Type == names.InfoType || p.Type == names.CommandType ||
				p.Type == names.LocationType || p.Type == names.RegroupType
		}) {
			inBodies = append(inBodies, svc)
		}
	}
	for _, header := range [...]string{"P-Asserted-Service", "P-Preferred-Service"} {
		for _, icsi := range r.List(header) {
			svc, ok := serviceByICSI(icsi)
			if ok && len(inBodies) > 0 && !slices.Contains(inBodies, svc) {
				return 0, sip.Refuse(403, "%s names %s, but the body is for %s",
					header, svc.Names().Title, inBodies[0].Names().Title)
			}
			if ok {
				return svc, nil
			}
		}
	}
	if len(inBodies) == 0 {
		return 0, sip.Refuse(403,
			"this is no MC request: it has neither an MC service in P-Preferred-Service nor a body such as %s",
			service.MCPTT.Names().InfoType)
	}
	return inBodies[0], nil
}

// serviceByICSI accepts an ICSI with or without percent-encoding.
func serviceByICSI(icsi string) (service.ID, bool) {
	return service.ByICSI(strings.ReplaceAll(strings.ToLower(icsi), "%3a", ":"))
}

// HasICSI reports whether the parameters of a Contact or an Accept-Contact name the service's ICSI.
func HasICSI(params sipmsg.Params, svc service.ID) bool {
	return slices.ContainsFunc(strings.Split(params.Get("+g.3gpp.icsi-ref"), ","), func(icsi string) bool {
		named, ok := serviceByICSI(icsi)
		return ok && named == svc
	})
}

// RequireTarget refuses a request that does not say whom or what it is about.
func (q *Request) RequireTarget() error {
	switch {
	case !q.hasInfo:
		return refuse.MissingBody(q.Service.Names().InfoType)
	case q.Info.RequestURI == "":
		return sip.Refuse(403, "the %s-info body has no <%[1]s-request-uri>", q.Service)
	}
	return nil
}

// LocationBody returns the request's location body, if it has one.
func (q *Request) LocationBody() (string, bool) {
	if body, ok := q.Part(q.Service.Names().LocationType); ok {
		return body, true
	}
	return q.Part(sipbody.BareLocationType)
}

// Position returns the position that the request reports, or nil.
func (q *Request) Position() (*geo.Point, error) {
	report, ok := q.LocationBody()
	if !ok {
		return nil, nil
	}
	point, err := sipbody.ReadReport(q.Service, report)
	if err != nil {
		return nil, refuse.BadBody(err)
	}
	return point, nil
}

// CheckExpires applies the rule of affiliation (TS 24.379 9.2.2.2.3): Expires is 4294967295, or 0 to end it.
// It also accepts 2147483647, the most that a stack with signed integers, such as JAIN-SIP, can ask for.
func CheckExpires(r *sip.Request) error {
	lifetime, stated := r.Expires()
	if stated && (lifetime == 0 || lifetime == sipbody.Forever || lifetime == math.MaxInt32) {
		return nil
	}
	return sip.Refuse(423, "Expires must be %d, or 0", uint32(sipbody.Forever)).
		With("Min-Expires", strconv.FormatUint(sipbody.Forever, 10))
}
