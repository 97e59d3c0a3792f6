package mcserver

import "mcxd/internal/ident"

// calls is the group calls that are going on.
type calls struct{}

// membershipChanged runs in the outbox when a user's clients in a group may have changed.
func (*calls) membershipChanged(topic, ident.User, []ident.Client) {}

// groupChanged runs in the outbox when a group's policy, regroup or emergency state may have changed.
func (*calls) groupChanged(topic) {}

// describe gives the SDP of the group's call. It is called inside a View.
func (*calls) describe(topic) (sdp string, ongoing bool) { return "", false }

// includes reports whether a client is in the group's call. It is called inside a transaction.
func (*calls) includes(topic, ident.User, ident.Client) bool { return false }
