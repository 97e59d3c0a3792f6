package mcserver

import (
	"cmp"
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/store"
	"mcxd/sip"
)

// With the GMS in another process, the policy that a request names is fetched
// before its transaction. With the GMS in this one, nothing here does anything.

const ruleNoPolicy rule = "policy-unavailable"

var cannotRetrieve = warning{503, "114 unable to retrieve group document"}

// copies gives nil unless the GMS is another process.
func (s *Server) copies() policy.Remote {
	copies, _ := s.policy.(policy.Remote)
	return copies
}

// wanting turns a failure to fetch into a refusal. Only groups have a warning for it.
func wanting(refs []policy.Ref, err error) error {
	if err == nil {
		return nil
	}
	w, group := warning{status: cannotRetrieve.status}, ident.Group("")
	kind, _, id := refs[0].Split()
	if kind == policy.GroupKind {
		w, group = cannotRetrieve, ident.Group(id)
	}
	return w.because("", objection(group, ruleNoPolicy, "there is no copy of the %s, and %v", refs[0], err)).With("Retry-After", "5")
}

// need fetches the documents that are not at hand, or refuses.
func (s *Server) need(refs ...policy.Ref) error {
	err := s.copies().Fetch(refs...)
	if err != nil {
		s.store.View(func(r store.Reader) {
			refs = refs[max(0, slices.IndexFunc(refs, func(ref policy.Ref) bool { return !s.holds(r, ref) })):]
		})
	}
	return wanting(refs, err)
}

func (s *Server) holds(r store.Reader, ref policy.Ref) bool {
	kind, svc, id := ref.Split()
	return kind == policy.GroupKind && s.policy.Group(r, ident.Group(id)) != nil ||
		kind == policy.ProfileKind && s.policy.Profile(r, svc, ident.User(id)) != nil
}

func (s *Server) ofPartner(id ident.URI) bool { return s.config.Peers.Partner(id.Domain()) != nil }

// needGroups fetches those of the groups that may be our GMS's.
func (s *Server) needGroups(ids ...ident.Group) error {
	if s.copies() == nil {
		return nil
	}
	var refs []policy.Ref
	s.store.View(func(r store.Reader) {
		for _, id := range ids {
			if id != "" && !s.ofPartner(ident.URI(id)) && s.regroups.Get(r, id) == nil {
				refs = append(refs, policy.GroupRef(id))
			}
		}
	})
	return s.need(refs...)
}

func (s *Server) needUsers(svc service.ID, users ...ident.User) error {
	var refs []policy.Ref
	for _, user := range users {
		if !s.ofPartner(ident.URI(user)) {
			refs = append(refs, policy.ProfileRef(svc, user))
		}
	}
	return s.need(refs...)
}

// fetchFor fetches what the rules will ask about a request.
func (s *Server) fetchFor(q *request) error {
	if s.copies() == nil {
		return nil
	}
	if err := s.needUsers(q.svc, s.possibleCallers(q)...); err != nil {
		return err
	}
	config := []policy.Ref{policy.ConfigRef(q.svc)}
	if err := wanting(config, s.copies().Know(config...)); err != nil {
		return err
	}
	if err := s.needTarget(q); err != nil {
		return err
	}
	return s.needListed(q)
}

// possibleCallers lists the users among whom caller will choose.
func (s *Server) possibleCallers(q *request) (users []ident.User) {
	if q.bearer != "" {
		return []ident.User{q.bearer}
	}
	sender := q.Sender()
	s.store.View(func(r store.Reader) {
		for key, u := range s.users.byIdentity.Find(r, sender.URI) {
			if svc, id := key.split(); svc == q.svc && u.boundTo(sender) {
				users = append(users, id)
			}
		}
	})
	if self := ident.User(sender.URI); s.speaksFor(sender, self) && (len(users) == 0 || q.info.RequestURI == sender.URI) {
		users = append(users, self)
	}
	return users
}

// needTarget finds out what the request-uri names, and asks first for the likelier kind.
func (s *Server) needTarget(q *request) error {
	id, peer := q.info.RequestURI, q.Remote()
	group, profile := policy.GroupRef(ident.Group(id)), policy.ProfileRef(q.svc, ident.User(id))
	_, command := q.Part(q.svc.Names().CommandType)
	candidates := []policy.Ref{group, profile}
	switch {
	case id == "" || s.ofPartner(id) || q.info.RequestType == sipbody.AliasUsersRequest:
		return nil
	case peer != nil && peer.Role == peering.GMS:
		return s.need(group)
	case peer == nil && (command || q.Method() == "PUBLISH"):
		return s.need(profile)
	case peer == nil && q.Method() != "SUBSCRIBE":
		candidates = candidates[:1]
	}
	for _, ref := range candidates {
		var named bool
		s.store.View(func(r store.Reader) {
			named = s.holds(r, group) || s.holds(r, profile) || s.regroups.Get(r, ident.Group(id)) != nil
		})
		if named {
			return nil
		}
		if err := s.need(ref); err != nil {
			return err
		}
	}
	return nil
}

// needListed fetches what the other bodies list. One that is malformed is left to its handler.
func (s *Server) needListed(q *request) error {
	if body, ok := q.Part(sipbody.PresenceType); ok && q.Remote() == nil {
		lifetime, stated := q.Expires()
		if published, err := sipbody.ReadPublication(q.svc, body); err == nil && (lifetime > 0 || !stated) {
			return s.needAffiliations(q.svc, published)
		}
	}
	if body, ok := q.Part(q.svc.Names().RegroupType); ok {
		if asked, err := sipbody.ReadRegroup(q.svc, body); err == nil && len(asked.Groups) <= maxConstituents {
			return s.needRegroup(q.svc, asked)
		}
	}
	if body, ok := q.Part(sipbody.ResourceListType); ok && q.info.Binding == sipbody.True {
		if groups, err := sipbody.ReadGroupList(body); err == nil {
			return s.needGroups(groups...)
		}
	}
	return nil
}

// needAffiliations also asks again for a group that would refuse the user, who
// may have been added a moment ago. If the GMS is down the copy decides.
func (s *Server) needAffiliations(svc service.ID, published *sipbody.Publication) error {
	var (
		groups   []ident.Group
		doubtful []policy.Ref
	)
	for _, tuple := range published.Tuples {
		groups = append(groups, tuple.Groups...)
	}
	s.store.View(func(r store.Reader) {
		for _, id := range groups {
			if g := s.policy.Group(r, id); g != nil && !g.Temporary && (g.Disabled || !g.HasMember(svc, published.Entity)) {
				doubtful = append(doubtful, policy.GroupRef(id))
			}
		}
	})
	_ = s.copies().Refresh(doubtful...)
	return s.needGroups(groups...)
}

// needRegroup does not insist on learning that the ID is free, so that groups can
// be regrouped while the GMS is down. If it was not, the GMS's group stands.
func (s *Server) needRegroup(svc service.ID, asked *sipbody.Regroup) error {
	if s.copies() == nil || asked.Remove {
		return nil
	}
	if err := s.needGroups(append([]ident.Group{asked.Template}, asked.Groups...)...); err != nil {
		return err
	}
	namesakes := s.namesakesOf(ident.URI(asked.ID))
	for _, svc := range service.All {
		namesakes = append(namesakes, policy.ConfigRef(svc))
	}
	_ = s.copies().Fetch(namesakes...)
	return s.needUsers(svc, asked.Users...)
}

// namesakesOf lists the documents that would make an ID a group's or a user's. The
// GMS would relay a partner's group, whose copy would make it pass for ours.
func (s *Server) namesakesOf(id ident.URI) []policy.Ref {
	if s.ofPartner(id) {
		return nil
	}
	var refs []policy.Ref
	for _, svc := range service.All {
		refs = append(refs, policy.ProfileRef(svc, ident.User(id)))
	}
	return append(refs, policy.GroupRef(ident.Group(id)))
}

// needClaimed fetches what tells whether the SIP identity of a request is free
// for the bearer of its token.
func (s *Server) needClaimed(r *sip.Request, bearer []ident.URI) error {
	if s.copies() == nil {
		return nil
	}
	claim := cmp.Or(append(r.List("P-Preferred-Identity"), r.Header("From"))...)
	if r.Method() == "REGISTER" {
		claim = r.Header("To")
	}
	address, _ := sipmsg.ParseAddress(claim)
	uri, _ := ident.ParseURI(address.URI) // the edge refuses a malformed one
	settled := uri == "" || slices.Contains(bearer, uri)
	s.store.View(func(st store.Reader) { settled = settled || len(s.users.byIdentity.Keys(st, uri)) > 0 })
	if settled {
		return nil
	}
	refs := s.namesakesOf(uri)
	return wanting(refs, s.copies().Know(refs...))
}
