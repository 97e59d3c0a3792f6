package sip

import (
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/store"
)

// maxAssociated bounds the identities that are read from one request.
const maxAssociated = 64

// readAssociated reads the implicit registration set in P-Associated-URI (RFC 7315 4.1), and skips what is
// no identity. Kamailio leaves out the brackets around a tel URI, as in "<sip:a@b, tel:+1>".
func readAssociated(m *sipmsg.Message) (set []ident.URI) {
	for _, value := range m.List("P-Associated-URI") {
		items := []string{value}
		if _, err := sipmsg.ParseAddress(value); err != nil {
			items = strings.Split(strings.NewReplacer("<", "", ">", "").Replace(value), ",")
		}
		for _, item := range items {
			if address, err := sipmsg.ParseAddress(item); err == nil && strings.Contains(item, "<") {
				item = address.URI
			}
			if uri, err := ident.ParseURI(item); err == nil && len(set) < maxAssociated {
				set = appendMissing(set, uri)
			}
		}
	}
	return set
}

func appendMissing(list []ident.URI, more ...ident.URI) []ident.URI {
	for _, uri := range more {
		if !slices.Contains(list, uri) {
			list = append(list, uri)
		}
	}
	return list
}

// identitiesOf lists an address of record, and then the identities that its bindings register implicitly.
func identitiesOf(uri ident.URI, bindings []binding) []ident.URI {
	identities := []ident.URI{uri}
	for i := range bindings {
		identities = appendMissing(identities, bindings[i].core().Associated...)
	}
	return identities
}

// Associated returns the given identities, followed by the others of their implicit registration sets
// (TS 24.229 5.4.1.2.2). One identity leads to another only if every set that has either has both. An
// identity that two users share would otherwise let one of them act as the other.
func (s *Server) Associated(r store.Reader, uris ...ident.URI) []ident.URI {
	all := slices.Clip(uris)
	for _, uri := range uris {
		set := s.registrar.commonSet(r, uri)
		// A sender with a SIP URI outside the set is another user, whose registration we may have refused.
		if !slices.ContainsFunc(uris, func(given ident.URI) bool { return isSIP(given) && !slices.Contains(set, given) }) {
			all = appendMissing(all, s.registrar.unshared(r, set, uri)...)
		}
	}
	return all
}

// commonSet returns the identities that are in every implicit registration set that has the URI.
func (g *registrar) commonSet(r store.Reader, uri ident.URI) (common []ident.URI) {
	for _, b := range g.of(r, Identity{URI: uri}) {
		switch set := b.core().Associated; {
		case len(set) == 0:
		case common == nil:
			common = slices.Clone(set)
		default:
			common = slices.DeleteFunc(common, func(other ident.URI) bool { return !slices.Contains(set, other) })
		}
	}
	return common
}

// unshared returns a user's set without the identities that are also in another user's, which is one that
// has none of own.
func (g *registrar) unshared(r store.Reader, set []ident.URI, own ...ident.URI) []ident.URI {
	isOwn := func(uri ident.URI) bool { return slices.Contains(own, uri) }
	ofOtherUser := func(b *binding) bool {
		return len(b.core().Associated) > 0 && !slices.ContainsFunc(b.core().Associated, isOwn)
	}
	return slices.DeleteFunc(slices.Clone(set), func(uri ident.URI) bool {
		return slices.ContainsFunc(g.of(r, Identity{URI: uri}), ofOtherUser)
	})
}

// Identities lists the sender's URI, and then the others of its implicit registration set.
func (r *Request) Identities(st store.Reader) []ident.URI {
	return r.server.Associated(st, r.sender.URI)
}

func isSIP(uri ident.URI) bool { return uri.Domain() != "" }

// preferred picks, among the identities of one user, the one under which the user's state is kept. It is
// the first that the application knows, so the choice stays the same once the user has logged on. Failing
// that it is one that may be an MC service ID, or that is registered, or a SIP URI rather than a tel URI.
func (g *registrar) preferred(r store.Reader, all []ident.URI) Identity {
	if len(all) == 1 {
		return Identity{URI: all[0]}
	}
	registered := func(uri ident.URI) bool { return len(g.of(r, Identity{URI: uri})) > 0 }
	for _, fits := range [...]func(ident.URI) bool{
		func(uri ident.URI) bool { return g.server.app.Taken(r, uri, nil) },
		func(uri ident.URI) bool { return uri.Domain() == g.server.config.Domain },
		func(uri ident.URI) bool { return isSIP(uri) && registered(uri) },
		func(uri ident.URI) bool { return len(g.all(r, uri)) > 0 }, // a tel URI in a set may be shared
		isSIP,
	} {
		if at := slices.IndexFunc(all, fits); at >= 0 {
			return Identity{URI: all[at]}
		}
	}
	return Identity{URI: all[0]}
}
