package partner

import (
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/tables"
	"mcxd/mcserver/internal/userrecord"
	"mcxd/sip"
)

// maxPartnerClients bounds the clients of a partner's user, in all groups together.
const maxPartnerClients = 64

// resourcePrefix marks the publications of partners. It is part of the data format.
const resourcePrefix = "visit "

func resourceOf(key model.MemberKey) sip.Resource { return sip.Resource(resourcePrefix + key) }

// Owning is the owning side, and the writer of the table of partners' latest PUBLISHes.
type Owning struct {
	db           *tables.Tables
	latest       *store.Table[model.MemberKey, model.PartnerPublish]
	records      *userrecord.Records
	publications *sip.Publications
	// Expiry deletes the record of a PUBLISH once no NOTIFY has to echo its p-id.
	Expiry *store.Expiry[model.MemberKey, model.PartnerPublish]
}

// NewOwning returns an Owning. publications are those of the presence event.
func NewOwning(
	db *tables.Tables, latest *store.Table[model.MemberKey, model.PartnerPublish],
	records *userrecord.Records, publications *sip.Publications,
) *Owning {
	latest.Follow(func(key model.MemberKey, _, _ *model.PartnerPublish) {
		svc, _, user := key.Split()
		db.Changes.Wake(tables.TopicOf(svc, user))
	})
	db.Users.OnWrite(func(tx *store.Tx, key model.UserKey, before, after *model.User) {
		if !before.OfPartner() {
			return
		}
		svc, id := key.Split()
		for _, group := range model.ChangedGroups(before, after, false) {
			if len(after.ClientsIn(group)) == 0 {
				publications.Forget(tx, resourceOf(model.MemberKeyOf(svc, group, id)))
			}
		}
	})
	expiry := store.NewExpiry(latest, func(p *model.PartnerPublish) store.Instant { return p.At.Add(lateRequestWindow) },
		func(tx *store.Tx, key model.MemberKey, _ *model.PartnerPublish) { latest.Delete(tx, key) })
	return &Owning{db, latest, records, publications, expiry}
}

// Publish serves a serving server's PUBLISH of one user's clients in one of our groups.
func (o *Owning) Publish(q *request.Request) (err error) {
	var doc *sipbody.GroupDocument
	if body, ok := q.Part(sipbody.PresenceType); ok {
		if doc, err = sipbody.ReadGroupDocument(q.Service, body); err != nil {
			return refuse.BadBody(err)
		}
	}
	return q.Commit(func(tx *store.Tx) (none sip.Response, err error) {
		user, err := q.PartnerUser(tx)
		if err != nil {
			return none, err
		}
		return o.accept(tx, q.Request, model.MemberKeyOf(q.Service, ident.Group(q.Info.RequestURI), user), doc)
	})
}

// Refresh serves a partner's PUBLISH that has only its SIP-If-Match.
func (o *Owning) Refresh(r *sip.Request) error {
	if err := request.CheckExpires(r); err != nil {
		return err
	}
	return r.Commit(func(tx *store.Tx) (none sip.Response, err error) {
		matched, err := o.publications.Match(tx, r, false)
		if err != nil {
			return none, err
		}
		key, ok := strings.CutPrefix(string(matched), resourcePrefix)
		if !ok {
			return none, sip.Refuse(412, "a change of a user's affiliations needs its bodies: publish again with them")
		}
		return o.accept(tx, r, model.MemberKey(key), nil)
	})
}

// accept is TS 24.379 9.2.2.3.3. doc is nil for a refresh, and may be nil for a removal.
func (o *Owning) accept(
	tx *store.Tx, r *sip.Request, key model.MemberKey, doc *sipbody.GroupDocument,
) (none sip.Response, err error) {
	svc, group, user := key.Split()
	e := o.records.Begin(tx, svc, user)
	if why := e.Policy.MayPartnerUserAffiliate(group); why.Refused() {
		return none, refuse.ToPartner(user, why)
	}
	lifetime, _ := r.Expires()
	matched, err := o.publications.Match(tx, r, doc != nil)
	switch {
	case err != nil:
		return none, err
	case matched != "" && matched != resourceOf(key):
		return none, sip.Refuse(412, "SIP-If-Match names a publication about another group or user")
	case doc == nil && lifetime > 0 && matched == "":
		return none, refuse.MissingBody(sipbody.PresenceType)
	case doc != nil:
		err = o.applyDocument(tx, e, key, doc, lifetime == 0)
	case lifetime == 0:
		err = replaceClients(e, group, nil)
	}
	response := o.publications.Accept(tx, r, resourceOf(key), lifetime)
	if len(e.ClientsIn(group)) == 0 {
		o.publications.Forget(tx, resourceOf(key))
	}
	return response, err
}

func (o *Owning) applyDocument(
	tx *store.Tx, e *userrecord.Edit, key model.MemberKey, doc *sipbody.GroupDocument, removal bool,
) error {
	_, group, user := key.Split()
	clients, found := doc.ClientsOf(user)
	if doc.Entity != group || !found && (!removal || len(doc.Members) > 0) { // the standard answers 200 and stops
		e.Log("refused", "",
			refuse.New(group, refuse.RuleWrongEntity, "the PIDF body needs the entity %s and a tuple for %s", group, user))
		return nil
	}
	if removal {
		clients = nil
	}
	at := store.Now()
	if last := o.latest.Get(tx, key); last != nil {
		at = max(at, last.At+1)
	}
	o.latest.Put(tx, key, &model.PartnerPublish{PID: doc.PID, At: at})
	return replaceClients(e, group, clients)
}

// replaceClients makes the clients those of a partner's user in a group, and saves.
func replaceClients(e *userrecord.Edit, group ident.Group, listed []policy.ClientData) error {
	for _, l := range listed {
		if e.Client(l.Client) == nil {
			e.Clients = append(e.Clients, model.Client{ID: l.Client, OfPartner: true})
		}
		if len(e.Clients) > maxPartnerClients {
			return refuse.TooManyClients(e.Policy.Service, e.Policy.User, maxPartnerClients)
		}
	}
	for i := range e.Clients {
		switch c := &e.Clients[i]; {
		case !slices.ContainsFunc(listed, func(l policy.ClientData) bool { return l.Client == c.ID }):
			c.Deaffiliate(group)
		case c.Affiliation(group) == nil:
			c.Affiliations = append(slices.Clip(c.Affiliations), model.Affiliation{Group: group, Since: e.Now()})
		}
	}
	e.Save()
	return nil
}
