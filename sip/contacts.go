package sip

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
)

// ContactOf gives the Contact URI of a device, or "" if that is not known.
func (s *Server) ContactOf(r store.Reader, e Endpoint) string {
	if b := s.registrar.find(r, e.Identity, e.Binding); b != nil {
		return b.Contact
	}
	if e.Path != nil && e.Path.Target != string(e.Identity.URI) {
		return e.Path.Target
	}
	return ""
}

// FollowContacts calls moved when a registered device of the identity has a new
// Contact URI, on every node, under the rules of store.Table.Follow.
func (s *Server) FollowContacts(moved func(ident.URI)) {
	s.registrar.table.Follow(func(uri ident.URI, before, after *addressOfRecord) {
		if before != nil && after != nil && slices.ContainsFunc(after.Bindings, func(b binding) bool {
			return slices.ContainsFunc(before.Bindings, func(old binding) bool { return old.ID == b.ID && old.Holder == b.Holder && old.Contact != b.Contact })
		}) {
			moved(uri)
		}
	})
}
