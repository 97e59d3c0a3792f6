package subscription

import (
	"strings"
	"sync/atomic"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/dynamicdata"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/tables"
	"mcxd/sip"
)

// Notifier admits subscriptions, and makes their watchers.
type Notifier struct {
	db        *tables.Tables
	decoder   *request.Decoder
	describer *dynamicdata.Describer
	partners  *outbound.Partners

	groupViews       groupViews
	lastUserDocument atomic.Pointer[userDocument]
}

// New returns a Notifier.
func New(
	db *tables.Tables, decoder *request.Decoder, describer *dynamicdata.Describer, partners *outbound.Partners,
) *Notifier {
	n := &Notifier{db: db, decoder: decoder, describer: describer, partners: partners}
	n.groupViews.byKey = map[viewKey]*groupView{}
	return n
}

// Presence is the event package for a user's affiliations (TS 24.379 9.2.2.2.4) or functional
// aliases (9A.2.2.2.4), an alias's users (9A.2.2.3.7), and a group's dynamic data (9.2.2.3.9).
func (n *Notifier) Presence() sip.EventPackage[Params] {
	return sip.EventPackage[Params]{
		Event: "presence", ContentType: sipbody.PresenceType, Watch: n.watchPresence,
		Admit: func(r *sip.Request, current *Params) (*Params, error) { return n.admit(r, current, userAffiliations) },
	}
}

// Settings is the event package for a user's own service settings (TS 24.379 7.3.6).
func (n *Notifier) Settings() sip.EventPackage[Params] {
	return sip.EventPackage[Params]{
		Event: "poc-settings", ContentType: sipbody.SettingsType,
		Admit: func(r *sip.Request, current *Params) (*Params, error) { return n.admit(r, current, userSettings) },
		Watch: func(p *Params, wake func()) sip.Watcher { return &settingsWatcher{watcher: n.watch(p, wake)} },
	}
}

func (n *Notifier) admit(r *sip.Request, current *Params, about kind) (p *Params, err error) {
	if current != nil { // a refresh can change only the filter, and the watcher checks the rights
		p = new(*current)
		return p, p.applyFilter(r)
	}
	q, err := n.decoder.Decode(r)
	if err != nil {
		return nil, err
	}
	if err := q.RequireTarget(); err != nil {
		return nil, err
	}
	if r.Remote() != nil {
		return n.admitPeer(q, about)
	}
	switch asked := q.Info.RequestType; {
	case asked == "" || about == userSettings:
	case asked == sipbody.UserAliasesRequest:
		about = userAliases
	case asked == sipbody.AliasUsersRequest:
		about = aliasUsers
	default:
		return nil, sip.Refuse(403, "the request type %.60q is neither %s nor %s",
			asked, sipbody.UserAliasesRequest, sipbody.AliasUsersRequest)
	}
	p = &Params{Kind: about, Service: q.Service, Target: q.Info.RequestURI, Client: q.Info.Client}
	if q.Info.RequestSpelling != string(p.Target) {
		p.Spelling = strings.Clone(q.Info.RequestSpelling)
	}
	if n.db.Store.View(func(st store.Reader) { err = n.identify(st, q, p) }); err != nil {
		return nil, err
	}
	if err := p.applyFilter(r); err != nil {
		return nil, err
	}
	if p.Kind == groupData {
		if err := request.CheckExpires(r); err != nil {
			return nil, err
		}
	}
	if why := n.authoriseNow(p); why.Refused() {
		return nil, refuse.Forbidden.Because(p.Subscriber, why)
	}
	if lifetime, stated := r.Expires(); p.Kind == atPartner && stated && lifetime == 0 {
		return p, n.fetchAtPartner(p)
	}
	return p, nil
}

// identify fills in who subscribes, and whether the target is a group or a partner's.
func (n *Notifier) identify(r store.Reader, q *request.Request, p *Params) error {
	caller, err := q.ActiveCaller(r)
	if err != nil {
		return err
	}
	svc, id, sender := p.Service, ident.Group(p.Target), q.Sender()
	p.Subscriber, p.Endpoint = caller.User, q.Endpoint(r, string(p.Client), "")
	p.Bound = !n.db.IsOwnIdentity(sender, caller.User) && n.db.User(r, svc, caller.User).BoundTo(sender)
	p.Since = n.db.User(r, svc, ident.User(id)).LastPublished()
	if p.Kind == userAffiliations && !p.own() && n.db.Group(r, svc, id) != nil {
		p.Kind = groupData
	}
	switch {
	case p.Kind == userSettings || p.Kind == aliasUsers || n.db.Policy.Profile(r, svc, ident.User(id)) != nil:
	case caller.IsPartnerGroup(id) && p.Kind == userAliases:
		return refuse.AliasAcrossSystems(p.Subscriber, "")
	case caller.IsPartnerGroup(id):
		p.Kind = atPartner
	case p.Kind == userAffiliations:
		if why := caller.CheckDomain(p.Target); why.Refused() {
			return refuse.NoControllingFunction.Because(p.Subscriber, why)
		}
	}
	return nil
}

// admitPeer admits a subscription from a partner or from our GMS. It returns equal Params
// whenever a server asks for the same thing, by which the dialogs that it has forgotten are found.
func (n *Notifier) admitPeer(q *request.Request, about kind) (p *Params, err error) {
	peer := q.Remote()
	if about != userAffiliations || q.Info.RequestType != "" {
		return nil, refuse.NotWithPartner.Because(q.Info.CallingUser,
			refuse.New("", refuse.RulePartner, "%s can subscribe only to affiliations and dynamic data", peer))
	}
	p = &Params{Kind: groupData, Service: q.Service, Target: q.Info.RequestURI, GMS: peer.Role == peering.GMS}
	if !p.GMS {
		p.Partner = peer.Domain
		if n.db.Store.View(func(r store.Reader) {
			if n.db.Policy.Profile(r, p.Service, ident.User(p.Target)) != nil {
				p.Kind = userAffiliations
			}
			p.Subscriber, err = q.PartnerUser(r)
		}); err != nil {
			return nil, err
		}
	}
	if err := p.applyFilter(q.Request); err != nil {
		return nil, err
	}
	if p.Kind == groupData {
		if err := request.CheckExpires(q.Request); err != nil {
			return nil, err
		}
		if !p.GMS && p.ownTuple() {
			p.Kind = partnerUserTuple
		}
	}
	if why := n.authoriseNow(p); why.Refused() {
		return nil, refuse.ToPartner(p.Subscriber, why)
	}
	return p, nil
}
