package request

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
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/tables"
	"mcxd/sip"
)

// With the GMS in another process, the policy that a request names is fetched before
// its transaction. With the GMS in this process, nothing in this file does anything.

// prefetch fetches the documents that the rules will read for a request.
func (d *Decoder) prefetch(q *Request) error {
	if d.db.RemoteGMS() == nil {
		return nil
	}
	if err := d.prefetchUsers(q.Service, q.possibleCallers()...); err != nil {
		return err
	}
	config := []policy.Ref{policy.ConfigRef(q.Service)}
	if err := fetchRefusal(config, d.db.RemoteGMS().Know(config...)); err != nil {
		return err
	}
	if err := d.prefetchTarget(q); err != nil {
		return err
	}
	return d.prefetchListed(q)
}

// fetchRefusal turns a failure to fetch into a refusal. The standard has a warning only for groups.
func fetchRefusal(refs []policy.Ref, err error) error {
	if err == nil {
		return nil
	}
	w, group := refuse.ServiceUnavailable, ident.Group("")
	if kind, _, id := refs[0].Split(); kind == policy.GroupKind {
		w, group = refuse.CannotRetrieve, ident.Group(id)
	}
	why := refuse.New(group, refuse.RuleNoPolicy, "there is no copy of the %s, and %v", refs[0], err)
	return w.Because("", why)
}

// fetch fetches the documents that are not cached, or refuses the request.
func (d *Decoder) fetch(refs ...policy.Ref) error {
	err := d.db.RemoteGMS().Fetch(refs...)
	if err != nil {
		d.db.Store.View(func(r store.Reader) {
			refs = refs[max(0, slices.IndexFunc(refs, func(ref policy.Ref) bool { return !d.cached(r, ref) })):]
		})
	}
	return fetchRefusal(refs, err)
}

func (d *Decoder) cached(r store.Reader, ref policy.Ref) bool {
	kind, svc, id := ref.Split()
	return kind == policy.GroupKind && d.db.Policy.Group(r, ident.Group(id)) != nil ||
		kind == policy.ProfileKind && d.db.Policy.Profile(r, svc, ident.User(id)) != nil
}

// prefetchGroups fetches those of the groups that may be our GMS's.
func (d *Decoder) prefetchGroups(ids ...ident.Group) error {
	var refs []policy.Ref
	d.db.Store.View(func(r store.Reader) {
		for _, id := range ids {
			if id != "" && !d.db.InPartnerDomain(ident.URI(id)) && d.db.Regroups.Get(r, id) == nil {
				refs = append(refs, policy.GroupRef(id))
			}
		}
	})
	return d.fetch(refs...)
}

func (d *Decoder) prefetchUsers(svc service.ID, users ...ident.User) error {
	var refs []policy.Ref
	for _, user := range users {
		if !d.db.InPartnerDomain(ident.URI(user)) {
			refs = append(refs, policy.ProfileRef(svc, user))
		}
	}
	return d.fetch(refs...)
}

// prefetchTarget finds out whether the request-uri names a group or a user. It asks for the likelier first.
func (d *Decoder) prefetchTarget(q *Request) error {
	id, peer := q.Info.RequestURI, q.Remote()
	group, profile := policy.GroupRef(ident.Group(id)), policy.ProfileRef(q.Service, ident.User(id))
	_, command := q.Part(q.Service.Names().CommandType)
	candidates := []policy.Ref{group, profile}
	switch {
	case id == "" || d.db.InPartnerDomain(id) || q.Info.RequestType == sipbody.AliasUsersRequest:
		return nil
	case peer != nil && peer.Role == peering.GMS:
		return d.fetch(group)
	case peer == nil && (command || q.Method() == "PUBLISH"):
		return d.fetch(profile)
	case peer == nil && q.Method() != "SUBSCRIBE":
		candidates = candidates[:1]
	}
	for _, ref := range candidates {
		var known bool
		d.db.Store.View(func(r store.Reader) {
			known = d.cached(r, group) || d.cached(r, profile) || d.db.Regroups.Get(r, ident.Group(id)) != nil
		})
		if known {
			return nil
		}
		if err := d.fetch(ref); err != nil {
			return err
		}
	}
	return nil
}

// prefetchListed fetches what the other bodies list. A malformed body is left for its procedure to refuse.
func (d *Decoder) prefetchListed(q *Request) error {
	if body, ok := q.Part(sipbody.PresenceType); ok && q.Remote() == nil {
		lifetime, stated := q.Expires()
		if published, err := sipbody.ReadPublication(q.Service, body); err == nil && (lifetime > 0 || !stated) {
			return d.prefetchAffiliations(q.Service, published)
		}
	}
	if body, ok := q.Part(q.Service.Names().RegroupType); ok {
		if asked, err := sipbody.ReadRegroup(q.Service, body); err == nil && len(asked.Groups) <= model.MaxConstituents {
			return d.PrefetchRegroup(q.Service, asked)
		}
	}
	if body, ok := q.Part(sipbody.ResourceListType); ok && q.Info.Binding == sipbody.True {
		if groups, err := sipbody.ReadGroupList(body); err == nil {
			return d.prefetchGroups(groups...)
		}
	}
	return nil
}

// prefetchAffiliations also fetches again each cached group that would refuse the user,
// who may have been added a moment ago. If the GMS is down, the cached document decides.
func (d *Decoder) prefetchAffiliations(svc service.ID, published *sipbody.Publication) error {
	var (
		groups   []ident.Group
		refusing []policy.Ref
	)
	for _, tuple := range published.Tuples {
		groups = append(groups, tuple.Groups...)
	}
	d.db.Store.View(func(r store.Reader) {
		for _, id := range groups {
			g := d.db.Policy.Group(r, id)
			if g != nil && !g.Temporary && (g.Disabled || !g.HasMember(svc, published.Entity)) {
				refusing = append(refusing, policy.GroupRef(id))
			}
		}
	})
	_ = d.db.RemoteGMS().Refresh(refusing...)
	return d.prefetchGroups(groups...)
}

// PrefetchRegroup fetches what the creation of a regroup reads. It does not insist on learning
// that the ID is free, so that groups can be regrouped while the GMS is down. If the ID
// turns out to be taken, the GMS's group wins.
func (d *Decoder) PrefetchRegroup(svc service.ID, asked *sipbody.Regroup) error {
	if d.db.RemoteGMS() == nil || asked.Remove {
		return nil
	}
	if err := d.prefetchGroups(append([]ident.Group{asked.Template}, asked.Groups...)...); err != nil {
		return err
	}
	refs := d.documentsWithID(ident.URI(asked.ID))
	for _, svc := range service.All {
		refs = append(refs, policy.ConfigRef(svc))
	}
	_ = d.db.RemoteGMS().Fetch(refs...)
	return d.prefetchUsers(svc, asked.Users...)
}

// documentsWithID lists the documents that would make an ID a group's or a user's. It lists none
// for a partner's ID: the GMS would relay that group, and once cached it would count as ours.
func (d *Decoder) documentsWithID(id ident.URI) []policy.Ref {
	if d.db.InPartnerDomain(id) {
		return nil
	}
	var refs []policy.Ref
	for _, svc := range service.All {
		refs = append(refs, policy.ProfileRef(svc, ident.User(id)))
	}
	return append(refs, policy.GroupRef(ident.Group(id)))
}

// PrefetchIdentity fetches what shows whether the IMPU of a request is free for the bearer of its token.
func (d *Decoder) PrefetchIdentity(r *sip.Request, bearer []ident.URI) error {
	if d.db.RemoteGMS() == nil {
		return nil
	}
	header := cmp.Or(append(r.List("P-Preferred-Identity"), r.Header("From"))...)
	if r.Method() == "REGISTER" {
		header = r.Header("To")
	}
	address, _ := sipmsg.ParseAddress(header)
	impu, _ := ident.ParseURI(address.URI) // the SIP server refuses a malformed one
	known := impu == "" || slices.Contains(bearer, impu)
	d.db.Store.View(func(st store.Reader) { known = known || tables.Any(d.db.Users.ByIMPU.Find(st, impu)) })
	if known {
		return nil
	}
	refs := d.documentsWithID(impu)
	return fetchRefusal(refs, d.db.RemoteGMS().Know(refs...))
}
