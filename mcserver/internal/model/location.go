package model

import (
	"slices"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/sip"
)

// Positions holds where the clients of one SIP identity last were. A client is in
// one place for all services, so this is not part of a User.
type Positions struct {
	Reports []LocationReport `cbor:"1,keyasint"` // the latest last
}

// LocationReport is a reported position, with what the request said about its sender.
type LocationReport struct {
	Client ident.Client `cbor:"1,keyasint,omitempty"`
	From   sip.Endpoint `cbor:"2,keyasint"`
	Point  geo.Point    `cbor:"3,keyasint"`
	At     Instant      `cbor:"4,keyasint"`
}

// IsFrom reports whether the client sent the report.
func (r *LocationReport) IsFrom(c *Client) bool {
	if r.Client != "" {
		return r.Client == c.ID
	}
	return r.From.Same(c.Endpoint) && !r.From.Unsure
}

// All returns the field Reports, or nothing for a nil record.
func (p *Positions) All() []LocationReport {
	if p == nil {
		return nil
	}
	return p.Reports
}

// Latest returns the latest report of one of a user's clients, or nil. A report that
// cannot be traced to a client counts if the user has only one client at that identity.
func (p *Positions) Latest(u *User, c *Client) *LocationReport {
	if p == nil {
		return nil
	}
	alone := !slices.ContainsFunc(u.Clients, func(other Client) bool {
		return other.ID != c.ID && other.Endpoint.Identity == c.Endpoint.Identity
	})
	for i := range slices.Backward(p.Reports) {
		r := &p.Reports[i]
		traced := r.IsFrom(c) && (r.Client != "" || !u.Ambiguous(r.From))
		if traced || alone && r.Client == "" && (r.From.Binding == "" || c.Endpoint.Binding == "") {
			return r
		}
	}
	return nil
}

// Ambiguous reports whether a request from the endpoint fits several of the user's clients.
func (u *User) Ambiguous(from sip.Endpoint) bool {
	fitting := 0
	for _, c := range u.AllClients() {
		if c.Endpoint.Same(from) || from.Unsure && c.Endpoint.Identity == from.Identity {
			fitting++
		}
	}
	return fitting > 1 && from.Shared()
}
