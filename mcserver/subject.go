package mcserver

import (
	"cmp"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/sip"
)

// subject is what a publication is about: one client of a user, or all of them.
type subject struct {
	svc     service.ID
	user    ident.User
	client  ident.Client
	aliases bool // its functional aliases, and not its groups or settings
}

const aliasesMark = "aliases "

func (s subject) resource() sip.Resource {
	resource := sip.Resource(string(scope(s.svc, s.user)) + " " + string(s.client))
	if s.aliases {
		return aliasesMark + resource
	}
	return resource
}

func subjectOf(resource sip.Resource) subject {
	rest, aliases := strings.CutPrefix(string(resource), aliasesMark)
	svc, rest := scoped[string](rest).split()
	user, client, _ := strings.Cut(rest, " ")
	return subject{svc, ident.User(user), ident.Client(client), aliases}
}

// agree joins the subject of a request's body with that of its SIP-If-Match.
func (s subject) agree(matched sip.Resource) (subject, error) {
	if matched == "" {
		return s, nil
	}
	old := subjectOf(matched)
	if old.svc != s.svc || old.user != s.user || old.aliases != s.aliases || old.client != s.client && old.client != "" && s.client != "" {
		return s, sip.Refuse(412, "SIP-If-Match names a publication about another user, client, service or kind of state")
	}
	s.client = cmp.Or(s.client, old.client)
	return s, nil
}

// readPublish is read for a PUBLISH, which without a body has only its
// SIP-If-Match to say what it is about.
func (s *Server) readPublish(r *sip.Request, publications *sip.Publications) (*request, error) {
	if len(r.Parts()) > 0 {
		return s.read(r)
	}
	var (
		matched sip.Resource
		err     error
	)
	if s.store.View(func(st store.Reader) { matched, err = publications.Match(st, r, false) }); err != nil {
		return nil, err
	}
	about := subjectOf(matched)
	q, err := s.readAs(r, about.svc)
	if err == nil {
		q.info.RequestURI, q.hasInfo = ident.URI(about.user), true
	}
	return q, err
}
