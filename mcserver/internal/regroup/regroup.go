// Package regroup serves regroup with a preconfigured group (TS 24.379 16).
//
// A regroup is a record that names its constituent groups, or its users, and takes its
// policy from a preconfigured group. Its members are not stored: a client that is
// affiliated to a constituent counts as affiliated to the regroup. The checks and the
// change are one transaction, as they are for the GMS's temporary groups, so of two
// requests that share a constituent the second sees the first.
//
// If a partner owns a constituent, the server that got the request is the controlling
// side. It stores the regroup as forming, and completes it when every partner, a
// non-controlling side, has accepted. A removal is stored until each partner has it.
package regroup

import (
	"slices"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/alias"
	"mcxd/mcserver/internal/delivery"
	"mcxd/mcserver/internal/emergency"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/partner"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/tables"
	"mcxd/mcserver/internal/userrecord"
	"mcxd/sip"
)

// maxRegroups bounds the regroups that one user has created and not removed.
const maxRegroups = 256

// Options is what Regroups needs.
type Options struct {
	Tables      *tables.Tables
	Regroups    *store.Table[ident.Group, model.Regroup]
	Records     *userrecord.Records
	Emergencies *emergency.Emergencies
	Aliases     *alias.Aliases
	Serving     *partner.Serving
	Notices     *delivery.Notices
	Partners    *outbound.Partners
	Outbox      *outbound.Outbox
	// AllowInEmergency lets a group in the emergency state be regrouped.
	AllowInEmergency bool
	Log              zerolog.Logger
}

// Regroups is the writer of the tables of regroups.
type Regroups struct {
	options Options
	db      *tables.Tables
	// Expiry rolls back a regroup that is still forming at its deadline.
	Expiry *store.Expiry[ident.Group, model.Regroup]

	removals *removals
	ended    *store.Table[string, endedRegroups] // by the partner's domain
}

// New loads the tables. It sends nothing until Start.
func New(options Options) (s *Regroups, err error) {
	s = &Regroups{options: options, db: options.Tables}
	if s.removals, err = loadRemovals(s.db, options.Partners, options.Log); err != nil {
		return nil, err
	}
	if s.ended, err = store.NewTable[string, endedRegroups](s.db.Store, "partner-regroup-ended", nil); err != nil {
		return nil, err
	}
	s.Expiry = store.NewExpiry(options.Regroups, func(r *model.Regroup) store.Instant { return r.Forming },
		func(tx *store.Tx, id ident.Group, _ *model.Regroup) { s.remove(tx, id, "") })
	return s, nil
}

// Start sends the stored removals to the partners.
func (s *Regroups) Start() { s.removals.reconciler.Start() }

// Close undoes Start.
func (s *Regroups) Close() { s.removals.reconciler.Close() }

// Serve serves a MESSAGE that creates or removes a regroup (TS 24.379 16.2, 16.3).
func (s *Regroups) Serve(q *request.Request, body string) error {
	if q.Remote() != nil {
		return s.servePartner(q, body)
	}
	asked, err := sipbody.ReadRegroup(q.Service, body)
	if err != nil {
		return refuse.BadBody(err)
	}
	if count := len(asked.Groups); count == 1 || count > model.MaxConstituents {
		return sip.Refuse(403, "a regroup takes from 2 to %d groups, not %d", model.MaxConstituents, count)
	}
	return s.db.Store.Update(func(tx *store.Tx) error {
		caller, err := q.ActiveCaller(tx)
		if err != nil {
			return err
		}
		if why := caller.CheckRight(policy.Regroup, "allow-regroup"); why.Refused() {
			w := refuse.MayNotCreateRegroup
			if asked.Remove {
				w = refuse.MayNotRemoveRegroup
			}
			return w.Because(caller.User, why.About(asked.ID))
		}
		return s.Change(tx, &caller, asked, func(refusal error) {
			if refusal != nil {
				q.Fail(refusal)
			} else {
				q.Respond(sip.Response{Status: 200})
			}
		})
	})
}

// Change creates or removes a regroup. If the transaction commits, answer gets the
// outcome: at once, or when the partners that take part have answered.
func (s *Regroups) Change(
	tx *store.Tx, by *rules.UserPolicy, asked *sipbody.Regroup, answer func(refusal error),
) error {
	change := s.create
	if asked.Remove {
		change = s.removeOnRequest
	}
	if err := change(tx, by, asked); err != nil {
		return err
	}
	if r := s.db.Regroups.Get(tx, asked.ID); r != nil && r.Forming != 0 {
		tx.OnCommit(func() { s.askPartners(asked.ID, r, answer) })
	} else {
		tx.OnCommit(func() { answer(nil) })
	}
	return nil
}

func (s *Regroups) create(tx *store.Tx, by *rules.UserPolicy, asked *sipbody.Regroup) error {
	svc, id := by.Service, asked.ID
	if why := rules.MayBePreconfigured(by.Group(asked.Template), asked.Template, svc); why.Refused() {
		return refuse.Unavailable.Because(by.User, why)
	}
	if why := s.checkIDFree(tx, svc, id); why.Refused() {
		return refuse.RegroupIDInUse.Because(by.User, why)
	}
	if len(s.db.Regroups.ByRequestor.Keys(tx, by.User)) >= maxRegroups {
		return refuse.Unavailable.Because(by.User, refuse.New(id, refuse.RuleRegroupLimit,
			"%s has %d regroups, which is the limit: remove one first", by.User, maxRegroups))
	}
	for _, constituent := range asked.Groups {
		if w, why := s.checkConstituent(tx, by, constituent); why.Refused() {
			return w.Because(by.User, why)
		}
	}
	r := &model.Regroup{Service: svc, Preconfigured: asked.Template, Requestor: by.User, Groups: asked.Groups}
	if err := s.addUsers(tx, id, r, asked.Users); err != nil {
		return err
	}
	if why := s.addPartners(tx, id, r); why.Refused() {
		return refuse.NotWithPartner.Because(by.User, why)
	}
	s.put(tx, id, r)
	return nil
}

func (s *Regroups) checkIDFree(r store.Reader, svc service.ID, id ident.Group) refuse.Reason {
	if peer := s.db.OwningPartner(r, id); peer != nil {
		return refuse.New(id, refuse.RuleIDInUse, "%s is in the domain of %s: choose an ID in this system's", id, peer)
	}
	uri := ident.URI(id)
	usedIn := func(svc service.ID) bool {
		return uri == s.db.PSI[svc] || s.db.Policy.Profile(r, svc, ident.User(id)) != nil ||
			s.db.Policy.ServiceConfig(r, svc).Aliases[uri] != nil
	}
	if s.db.Group(r, svc, id) != nil || s.db.Regroups.Get(r, id) != nil || model.CallIDIn(uri) != "" ||
		slices.ContainsFunc(service.All[:], usedIn) {
		return refuse.New(id, refuse.RuleIDInUse, "%s is already a group, a user, an alias or a PSI: choose another ID", id)
	}
	return refuse.Reason{}
}

// checkConstituent checks a constituent as far as this server can. A partner checks its own.
func (s *Regroups) checkConstituent(
	r store.Reader, by *rules.UserPolicy, id ident.Group,
) (refuse.Warning, refuse.Reason) {
	g := s.db.Group(r, by.Service, id)
	if g == nil {
		if by.IsPartnerGroup(id) {
			return refuse.Warning{}, refuse.Reason{}
		}
		if why := by.CheckDomain(ident.URI(id)); why.Refused() {
			return refuse.NoControllingFunction, why
		}
	}
	w, why := rules.MayBeConstituent(g, id, s.db.Status(r, id), s.options.AllowInEmergency)
	// The non-controlling function refuses with 403, and the controlling function turns that into 480.
	return refuse.Warning{Status: 480, Text: w.In(by.Service).Text}, why
}

// addUsers fills a user regroup, which is created if any of its users can be served. A
// partner's user is refused, because it exists and its absence would go unnoticed.
func (s *Regroups) addUsers(tx *store.Tx, id ident.Group, r *model.Regroup, users []ident.User) error {
	var unknown []refuse.Reason
	for _, user := range users {
		if peer := s.db.ServingPartner(tx, r.Service, user); peer != nil {
			return refuse.NotWithPartner.Because(r.Requestor, refuse.New(id, refuse.RulePartner,
				"%s is a user of %s, and a user regroup does not cross systems: regroup a group that it is in", user, peer))
		}
		if member := s.db.UserPolicy(tx, r.Service, user); member.Profile == nil {
			unknown = append(unknown, member.CheckProfile().About(id))
		} else {
			r.Users = append(r.Users, user)
		}
	}
	if len(r.Groups)+len(r.Users) == 0 {
		return refuse.Unavailable.Because(r.Requestor,
			refuse.New(id, refuse.RuleNoProfile, "none of the users has a %s user profile", r.Service.Names().Title))
	}
	s.options.Records.Begin(tx, r.Service, r.Requestor).Log("left out of a regroup", "", unknown...)
	return nil
}

// put stores a regroup, and affiliates its members to it.
func (s *Regroups) put(tx *store.Tx, id ident.Group, r *model.Regroup) {
	r.IndexUsers()
	s.options.Regroups.Put(tx, id, r)
	s.options.Records.Enforce(tx, r.Service, s.db.UsersOf(tx, r)...)
}
