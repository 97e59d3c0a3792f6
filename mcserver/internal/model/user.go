package model

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/sip"
)

// User is one user's state in one service. The methods accept a nil *User, which
// stands for a user that has no record.
type User struct {
	Clients []Client `cbor:"1,keyasint"` // the oldest first
}

// Client is one MC client of a user: the binding of TS 24.379 7.3, with the
// client's affiliations and functional aliases.
type Client struct {
	ID ident.Client `cbor:"1,keyasint"`
	// Endpoint is zero for a client that so far only another user's remote change has named.
	Endpoint sip.Endpoint `cbor:"2,keyasint"`
	// Authorised is false for a client that has affiliated without service
	// authorisation, as it may if its IMPU is known to be the user's.
	Authorised   bool              `cbor:"3,keyasint,omitempty"`
	Settings     *sipbody.Settings `cbor:"4,keyasint,omitempty"`
	Affiliations []Affiliation     `cbor:"5,keyasint,omitempty"` // the oldest first
	Published    LastPublish       `cbor:"6,keyasint"`
	// Inside lists the groups in whose area the client last reported itself.
	Inside []ident.Group `cbor:"7,keyasint,omitempty"`

	Aliases []Activation `cbor:"8,keyasint,omitempty"`
	// TakeOverPossible lists the aliases of its last PUBLISH that it could take over.
	TakeOverPossible []ident.URI `cbor:"9,keyasint,omitempty"`
	AliasesPublished LastPublish `cbor:"10,keyasint,omitzero"`

	// Deaffiliating lists the partners' groups that it has left, until their owning servers confirm that.
	Deaffiliating []ident.Group `cbor:"11,keyasint,omitempty"`
	// OfPartner marks a client of a partner's user, which has nothing but affiliations here.
	OfPartner bool `cbor:"12,keyasint,omitempty"`
}

// Affiliation is a client's affiliation to one group.
type Affiliation struct {
	Group ident.Group `cbor:"1,keyasint"`
	Since Instant     `cbor:"2,keyasint"`
	// ViaRegroup marks a regroup to which the client counts as affiliated without
	// having asked. That does not count towards N2, and no PUBLISH can end it.
	ViaRegroup bool `cbor:"3,keyasint,omitempty"`
	// SecurityLowered says that this regroup protects less than the client's constituent.
	SecurityLowered bool `cbor:"4,keyasint,omitempty"`
	// Remote is set for a partner's group. It is affiliating until the owning server lists the client.
	Remote sipbody.Status `cbor:"5,keyasint,omitempty"`
}

// LastPublish is a client's latest PUBLISH of one kind, whose p-id a NOTIFY must echo.
type LastPublish struct {
	// At rises with each PUBLISH for any of the user's clients.
	At  Instant    `cbor:"1,keyasint,omitempty"`
	PID string     `cbor:"2,keyasint,omitempty"`
	By  ident.User `cbor:"3,keyasint,omitempty"` // empty for the user itself
}

// Reachable reports whether the server knows where to send the client a request.
func (c *Client) Reachable() bool { return c.Endpoint.Identity.URI != "" }

// Groups lists the groups to which the client is affiliated other than via a regroup.
func (c *Client) Groups() []ident.Group {
	groups := make([]ident.Group, 0, len(c.Affiliations))
	for _, a := range c.Affiliations {
		if !a.ViaRegroup {
			groups = append(groups, a.Group)
		}
	}
	return groups
}

// Affiliation returns the client's affiliation to a group, or nil.
func (c *Client) Affiliation(group ident.Group) *Affiliation {
	for i := range c.Affiliations {
		if c.Affiliations[i].Group == group {
			return &c.Affiliations[i]
		}
	}
	return nil
}

// Deaffiliate removes an affiliation from a client that is being edited. It
// replaces the slice, which the stored record shares.
func (c *Client) Deaffiliate(group ident.Group) {
	c.Affiliations = slices.DeleteFunc(slices.Clone(c.Affiliations), func(a Affiliation) bool { return a.Group == group })
}

// AllClients returns the field Clients, or nothing for a nil user.
func (u *User) AllClients() []Client {
	if u == nil {
		return nil
	}
	return u.Clients
}

// Client returns the client with that ID, or nil.
func (u *User) Client(id ident.Client) *Client {
	if at := slices.IndexFunc(u.AllClients(), func(c Client) bool { return c.ID == id }); at >= 0 {
		return &u.Clients[at]
	}
	return nil
}

// BoundTo reports whether one of the user's clients has the SIP identity.
func (u *User) BoundTo(id sip.Identity) bool {
	return slices.ContainsFunc(u.AllClients(), func(c Client) bool { return c.Endpoint.Identity == id })
}

// ClientsIn lists the clients at which the user is affiliated to a group.
func (u *User) ClientsIn(group ident.Group) []ident.Client {
	var clients []ident.Client
	for i := range u.AllClients() {
		if u.Clients[i].Affiliation(group) != nil {
			clients = append(clients, u.Clients[i].ID)
		}
	}
	return clients
}

// ClientsAt lists the clients that may have sent a request from the endpoint.
func (u *User) ClientsAt(e sip.Endpoint) []*Client {
	var exact, possible []*Client
	for i := range u.AllClients() {
		switch c := &u.Clients[i]; {
		case c.Endpoint.Same(e):
			exact = append(exact, c)
		case c.Endpoint.Identity == e.Identity && (c.Endpoint.Binding == "" || e.Binding == ""):
			possible = append(possible, c)
		}
	}
	if len(exact) > 0 {
		return exact
	}
	return possible
}

// LastPublished returns the time of the user's latest PUBLISH.
func (u *User) LastPublished() (at Instant) {
	for i := range u.AllClients() {
		at = max(at, u.Clients[i].Published.At, u.Clients[i].AliasesPublished.At)
	}
	return at
}

// ChangedGroups lists the groups in which a user's clients, or their endpoints,
// differ between two records. With all, it lists every group of both records.
func ChangedGroups(before, after *User, all bool) []ident.Group {
	var groups []ident.Group
	for _, pair := range [...][2]*User{{before, after}, {after, before}} {
		for i := range pair[0].AllClients() {
			c := &pair[0].Clients[i]
			other := pair[1].Client(c.ID)
			same := !all && other != nil && sameEndpoint(c, other)
			for at, a := range c.Affiliations {
				// Affiliations that stay keep their order, so most are found at once.
				inPlace := same && at < len(other.Affiliations) && other.Affiliations[at] == a
				if !inPlace && (!same || !slices.Contains(other.Affiliations, a)) {
					groups = append(groups, a.Group)
				}
			}
		}
	}
	slices.Sort(groups)
	return slices.Compact(groups)
}

func sameEndpoint(a, b *Client) bool {
	return a.Endpoint.Path == b.Endpoint.Path && a.Endpoint.Binding == b.Endpoint.Binding || a.Endpoint.Same(b.Endpoint)
}
