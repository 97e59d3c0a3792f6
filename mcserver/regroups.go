package mcserver

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// regroup is a regroup that uses a preconfigured group (TS 24.379 16). Its key
// is its ID without the service, since a group is never regrouped twice.
type regroup struct {
	Service   service.ID  `cbor:"1,keyasint,omitempty"`
	Template  ident.Group `cbor:"2,keyasint"`
	Requestor ident.User  `cbor:"3,keyasint"`
	// It has either Groups or Users.
	Groups []ident.Group `cbor:"4,keyasint,omitempty"`
	Users  []ident.User  `cbor:"5,keyasint,omitempty"`

	// Partners are the domains of the other systems that own constituents. If it
	// is Foreign, the only one of them owns the regroup too.
	Partners []string `cbor:"6,keyasint,omitempty"`
	Foreign  bool     `cbor:"7,keyasint,omitempty"`
	// Serial tells joint regroups of one ID apart. It rises.
	Serial store.Instant `cbor:"8,keyasint,omitempty"`
	// Forming is set while the partners are being asked, to the time at which it is
	// undone. Until then it holds its ID and its constituents, and has no members.
	Forming store.Instant `cbor:"9,keyasint,omitempty"`

	roster policy.Roster // of Users
}

func (r *regroup) fillRoster() {
	members := make([]policy.Member, len(r.Users))
	for i, user := range r.Users {
		members[i].ID = user
	}
	r.roster = policy.NewRoster(members...)
}

// policy gives the template's configuration under the regroup's ID and members.
func (r *regroup) policy(id ident.Group, template *policy.Group) *policy.Group {
	if template == nil {
		return nil
	}
	g := &policy.Group{
		ID: id, Temporary: true, Constituents: r.Groups,
		Disabled: template.Disabled, Rules: template.Rules, Settings: template.Settings, Calls: template.Calls,
	}
	g.Services[r.Service], g.Rosters[r.Service] = true, r.roster
	return g
}

// regroups is the table of regroups, with its indexes.
type regroups struct {
	*store.Table[ident.Group, regroup]
	byConstituent, byTemplate *store.Index[ident.Group, ident.Group, regroup]
	byUser                    *store.Index[userKey, ident.Group, regroup]
	byRequestor               *store.Index[ident.User, ident.Group, regroup]
}

func loadRegroups(st *store.Store) (regroups, error) {
	table, err := store.NewTable(st, "regroup", func(_ ident.Group, r *regroup) error {
		r.fillRoster()
		return nil
	})
	if err != nil {
		return regroups{}, err
	}
	return regroups{
		Table:         table,
		byConstituent: store.NewIndex(table, func(_ ident.Group, r *regroup) []ident.Group { return slices.Clone(r.Groups) }),
		byTemplate:    store.NewIndex(table, func(_ ident.Group, r *regroup) []ident.Group { return []ident.Group{r.Template} }),
		byRequestor:   store.NewIndex(table, func(_ ident.Group, r *regroup) []ident.User { return []ident.User{r.Requestor} }),
		byUser: store.NewIndex(table, func(_ ident.Group, r *regroup) (keys []userKey) {
			for _, user := range r.Users {
				keys = append(keys, scope(r.Service, user))
			}
			return keys
		}),
	}, nil
}

// containing gives the regroup of which a group is a constituent, or "".
func (t regroups) containing(r store.Reader, constituent ident.Group) ident.Group {
	for id := range t.byConstituent.Find(r, constituent) {
		return id
	}
	return ""
}

// derive makes each device count as affiliated to the regroups of its groups,
// and to the user regroups of its user (TS 24.379 16.2.2.4, 16.3.2.4).
func (d *draft) derive() (changed bool) {
	for i := range d.Devices {
		dev := &d.Devices[i]
		due := d.regroupsOf(dev)
		if len(due) == 0 && !slices.ContainsFunc(dev.Affiliations, affiliation.derived) {
			continue
		}
		all := slices.DeleteFunc(slices.Clone(dev.Affiliations), affiliation.derived)
		for _, a := range due {
			switch had := dev.affiliation(a.Group); {
			case had == nil:
				a.Since = d.clock()
			case had.Derived:
				a.Since = had.Since
			default:
				continue // it is affiliated in its own right
			}
			all = append(all, a)
		}
		if !slices.Equal(all, dev.Affiliations) {
			dev.Affiliations, changed = all, true
		}
	}
	return changed
}

func (d *draft) regroupsOf(dev *device) (due []affiliation) {
	if d.standing.unfit().rule != "" && !dev.Visiting {
		return nil
	}
	s, svc := d.server, d.standing.svc
	add := func(id ident.Group, lowered bool) {
		if at := slices.IndexFunc(due, func(a affiliation) bool { return a.Group == id }); at >= 0 {
			due[at].Lowered = due[at].Lowered || lowered
		} else if id != "" {
			due = append(due, affiliation{Group: id, Derived: true, Lowered: lowered})
		}
	}
	for _, a := range dev.Affiliations {
		if a.Remote == sipbody.Affiliated {
			add(d.regroupAbroad(a.Group))
		} else if own := d.standing.group(a.Group); own != nil && !a.Derived {
			if into := s.regroupedInto(d.tx, svc, own); into != nil && !into.Disabled {
				add(into.ID, into.lowers(own))
			}
		}
	}
	for id := range s.regroups.byUser.Find(d.tx, scope(svc, d.standing.user)) {
		if g := s.groupOf(d.tx, svc, id); g != nil && !g.Disabled {
			add(id, false)
		}
	}
	return due
}

// tellOfRegroup sends the notice of a regroup's creation. A member is not shown
// the other users (TS 24.379 16.2.2.4, 16.3.2.4).
func (s *Server) tellOfRegroup(tx *store.Tx, user ident.User, dev *device, id ident.Group, r *regroup) {
	body := sipbody.Regroup{ID: id, Template: r.Template, Groups: r.Groups}
	if len(r.Users) > 0 {
		body.Users = []ident.User{user}
	}
	s.sendRegroupNotice(tx, dev, sipbody.Info{Service: r.Service, RequestURI: ident.URI(user), CallingUser: r.Requestor}, &body)
}

// tellOfRemoval goes by the regroup's lists, since nobody counts as affiliated
// while its template is disabled. by is empty if the server removes it.
func (s *Server) tellOfRemoval(tx *store.Tx, id ident.Group, r *regroup, by ident.User) {
	body := sipbody.Regroup{Remove: true, ID: id, Template: r.Template}
	inConstituent := func(a affiliation) bool { return a.Group == id || a.Remote == "" && slices.Contains(r.Groups, a.Group) }
	for _, user := range s.usersOf(tx, r) {
		if member := s.standingOf(tx, r.Service, user); member.unfit().rule != "" && member.home == nil {
			continue
		}
		for _, dev := range s.users.Get(tx, scope(r.Service, user)).devices() {
			if len(r.Users) > 0 || slices.ContainsFunc(dev.Affiliations, inConstituent) {
				s.sendRegroupNotice(tx, &dev, sipbody.Info{Service: r.Service, RequestURI: ident.URI(user), CallingUser: by}, &body)
			}
		}
	}
}

func (s *Server) sendRegroupNotice(tx *store.Tx, dev *device, info sipbody.Info, body *sipbody.Regroup) {
	if dev.Visiting {
		s.tellPartner(tx, info, body)
		return
	}
	s.tellAbout(tx, dev, body.ID, "the regroup notice", info, func() []sip.Part {
		return []sip.Part{{Type: info.Service.Names().RegroupType, Body: body.Render(info.Service)}}
	})
}

// usersOf lists a regroup's users, or those that are affiliated to its groups, each once.
func (s *Server) usersOf(st store.Reader, r *regroup) []ident.User {
	users := append(s.affiliatedTo(st, r.Service, r.Groups...), r.Users...)
	slices.Sort(users)
	return slices.Compact(users)
}

// regroupCommitted tells whoever follows a regroup or one of its constituents.
func (s *Server) regroupCommitted(id ident.Group, before, after *regroup) {
	r := after
	if r == nil {
		r = before
	}
	for _, group := range append([]ident.Group{id}, r.Groups...) {
		s.stateCommitted(r.Service, group)
		s.statusCommitted(group)
	}
}
