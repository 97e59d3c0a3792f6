package sip

import "mcxd/internal/store"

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
