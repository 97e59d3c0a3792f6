package model

import (
	"slices"
	"time"

	"mcxd/internal/mc/ident"
)

// PendingLimit is how long a client's status in a partner's group stays affiliating or deaffiliating.
const PendingLimit = 10 * time.Second

// RemoteAffiliation is the serving server's record of one user in a partner's group
// (TS 24.379 9.2.2.2.6, 9.2.2.2.7). The clients are in the user's own record. Each
// change of them starts a PUBLISH attempt, which sends the whole list to the owning server.
//
// The record and its subscription outlive the last client for a while, so that a
// NOTIFY reveals a PUBLISH that the owning server has applied late.
type RemoteAffiliation struct {
	Phase Phase  `cbor:"1,keyasint,omitempty"`
	PID   string `cbor:"2,keyasint"` // of the current attempt
	// Until is when the waiting clients time out. In the phase Confirmed it is when
	// the list is published again, or the record is deleted.
	Until    Instant `cbor:"3,keyasint,omitempty"`
	Accepted Instant `cbor:"4,keyasint,omitempty"`
	// Regroup is the regroup of which the owning server says that the group is a constituent.
	Regroup RegroupStatus `cbor:"5,keyasint,omitzero"`
	// RegroupInNotify says that the owning server's NOTIFYs carry the regroup status.
	// NOTIFYs arrive in order, so its MESSAGEs are then ignored.
	RegroupInNotify bool `cbor:"6,keyasint,omitempty"`
}

// Phase is how far a PUBLISH attempt has come. The values are stored.
type Phase uint8

// The phases, in order.
const (
	Publishing Phase = iota // until the owning server answers
	Accepted                // it has answered 2xx, and its NOTIFY is awaited
	Confirmed               // both servers have the same list of clients
)

// RegroupStatus is what the owning server of a partner's group says about the group's regroup.
type RegroupStatus struct {
	ID ident.Group `cbor:"1,keyasint,omitempty"` // empty if the group is not regrouped
	// Preconfigured is empty for a temporary group of a GMS, which no MESSAGE announces.
	Preconfigured   ident.Group   `cbor:"2,keyasint,omitempty"`
	Requestor       ident.User    `cbor:"3,keyasint,omitempty"`
	Groups          []ident.Group `cbor:"4,keyasint,omitempty"`
	SecurityLowered bool          `cbor:"5,keyasint,omitempty"`
}

// PartnerPublish is the owning server's record of a partner's latest PUBLISH for one
// user in one group. It is kept for as long as a NOTIFY may have to echo the p-id.
type PartnerPublish struct {
	PID string  `cbor:"1,keyasint"`
	At  Instant `cbor:"2,keyasint"`
}

// RemoteClientsIn lists the clients that are affiliating or affiliated to a partner's group.
func (u *User) RemoteClientsIn(group ident.Group) (clients []ident.Client) {
	for i := range u.AllClients() {
		if a := u.Clients[i].Affiliation(group); a != nil && a.Remote != "" {
			clients = append(clients, u.Clients[i].ID)
		}
	}
	return clients
}

// OfPartner reports whether the record is that of a partner's user.
func (u *User) OfPartner() bool {
	return slices.ContainsFunc(u.AllClients(), func(c Client) bool { return c.OfPartner })
}

// AsSeenBy returns a copy of the record with only what the partner of that domain may see.
func (u *User) AsSeenBy(domain string, shared func(ident.Group) bool) *User {
	seen := &User{}
	for _, c := range u.AllClients() {
		c.Affiliations = slices.DeleteFunc(slices.Clone(c.Affiliations), func(a Affiliation) bool { return !shared(a.Group) })
		c.Deaffiliating = slices.DeleteFunc(slices.Clone(c.Deaffiliating), func(id ident.Group) bool { return !shared(id) })
		if c.Published.By.Domain() != domain {
			c.Published = LastPublish{}
		}
		seen.Clients = append(seen.Clients, c)
	}
	return seen
}
