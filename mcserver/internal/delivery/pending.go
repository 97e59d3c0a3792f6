package delivery

import (
	"cmp"
	"slices"

	"mcxd/internal/admin"
	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/sip"
)

// recipients returns the clients that, as far as the store knows, have not taken a notice.
func (s *Notices) recipients(r store.Reader, n *notice) []progress {
	if !n.ToAll {
		return slices.Clone(n.To)
	}
	var all []progress
	for user, c := range s.db.AffiliatedClients(r, n.Service, n.Group) {
		if to := (Recipient{user, c.ID}); c.Reachable() && !n.excepts(to) {
			all = append(all, progress{Recipient: to})
		}
	}
	return all
}

// resolve returns where a notice must be sent for a client, and the alert that it carries.
// It reports false if the client has left the group or logged off, or the notice is superseded.
func (s *Notices) resolve(r store.Reader, n *notice, p *progress) (to sip.Endpoint, alert *model.Alert, ok bool) {
	if n.ReplyTo != nil && p.Failure == "" {
		return *n.ReplyTo, nil, true
	}
	c := s.db.User(r, n.Service, p.Recipient.User).Client(p.Recipient.Client)
	if c == nil || !c.Reachable() {
		return to, nil, false
	}
	// A client that is out of the group only because the group has gone still shows the alert.
	if !n.Unaffiliated && c.Affiliation(n.Group) == nil &&
		(n.Kind != Cancellation || s.db.Group(r, n.Service, n.Group) != nil) {
		return to, nil, false
	}
	if n.Kind == EmergencyState {
		return c.Endpoint, nil, n.Flags.agreeWith(s.db.Emergency(r, n.Service, n.Group).State)
	}
	if n.Kind != Alert {
		return c.Endpoint, nil, true
	}
	key := model.MemberKeyOf(n.Service, n.Group, n.Originator)
	if outstanding := s.db.Alerts.Get(r, key); outstanding != nil {
		return c.Endpoint, cmp.Or(n.Alert, outstanding), true
	}
	// A cancelled alert still gets its first attempt, provided that its cancellation will follow it.
	cancellation := s.table.Get(r, alertNotice(Cancellation, key).subject().key(Recipient{}))
	follows := cancellation != nil && cancellation.Serial > n.Serial && !cancellation.excepts(p.Recipient)
	return c.Endpoint, n.Alert, follows && n.Alert != nil && p.Failure == ""
}

// Pending lists the notices about a group, or about every group if it is empty, with one item
// for each client that has not taken one. It shows the stored progress, so it is the same on every node.
func (s *Notices) Pending(r store.Reader, group ident.Group) (all []admin.PendingNotice) {
	for _, n := range s.byGroup.WithPrefix(r, "") {
		if group != "" && n.Group != group {
			continue
		}
		for _, p := range s.recipients(r, n) {
			if _, _, ok := s.resolve(r, n, &p); ok {
				all = append(all, admin.PendingNotice{
					User: p.Recipient.User, Client: p.Recipient.Client, Service: n.Service.String(), Kind: string(n.Kind),
					Group: n.Group, Originator: n.Originator, Since: n.At.Time(), Failure: p.Failure, Refused: p.Refused,
				})
			}
		}
	}
	return all
}
