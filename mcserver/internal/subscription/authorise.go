package subscription

import (
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/rules"
)

func (n *Notifier) authoriseNow(p *Params) (why refuse.Reason) {
	n.db.Store.View(func(r store.Reader) { why = n.authorise(r, p, time.Now()) })
	return why
}

// authorise checks that a subscription may begin, or continue.
func (n *Notifier) authorise(r store.Reader, p *Params, now time.Time) refuse.Reason {
	if p.GMS { // also before a group exists, and after it is deleted (TS 23.280 10.1.5.6.3)
		return refuse.Reason{}
	}
	if p.Partner != "" {
		return n.authorisePartnerUser(r, p, now)
	}
	svc := p.Service
	subscriber := rules.UserPolicy{Service: svc, User: p.Subscriber, Profile: n.db.Policy.Profile(r, svc, p.Subscriber)}
	// A disabled user still sees its own state, which is how its clients learn that they are de-affiliated.
	if why := subscriber.CheckProfile(); why.Rule == refuse.RuleNoProfile || why.Refused() && !p.own() {
		return why
	}
	if p.Bound && !n.db.User(r, svc, p.Subscriber).BoundTo(p.Endpoint.Identity) {
		return refuse.New("", refuse.RuleNoRight, "%s has logged off at %s", p.Subscriber, p.Endpoint.Identity.URI)
	}
	switch {
	case p.own():
	case p.Kind == atPartner:
		return n.authoriseAtPartner(r, p, &subscriber)
	case p.Kind == groupData:
		return authoriseGroup(n.db.Group(r, svc, ident.Group(p.Target)), p, now)
	case (p.Kind == userAliases || p.Kind == aliasUsers) && !subscriber.Profile.Has(policy.QueryOthersAliases):
		return refuse.LacksRight(p.Subscriber, "allow-query-functional-alias-other-user")
	case p.Kind == aliasUsers:
		if n.db.Policy.ServiceConfig(r, svc).Aliases[p.Target] == nil {
			return refuse.NoSuchAlias(p.Target, svc)
		}
	case p.Kind == userSettings:
		return refuse.New("", refuse.RuleNoRight, "%s cannot read the settings of %s", p.Subscriber, p.Target)
	case p.Kind == userAffiliations && !subscriber.Profile.Has(policy.ReadOthersAffiliations):
		return refuse.New("", refuse.RuleNoRight,
			"%s is no group, and the user profile of %s does not have <allow-request-affiliated-groups>",
			p.Target, p.Subscriber)
	case n.db.Policy.Profile(r, svc, ident.User(p.Target)) == nil:
		return refuse.New("", refuse.RuleNoProfile, "%s is neither a group nor a user of %s", p.Target, svc.Names().Title)
	}
	return refuse.Reason{}
}

func authoriseGroup(g *model.Group, p *Params, now time.Time) refuse.Reason {
	id := ident.Group(p.Target)
	switch {
	case g == nil:
		return refuse.NoSuchGroup(id)
	case !g.Services[p.Service]:
		return refuse.LacksService(id, p.Service)
	case g.Permits(policy.GetAffiliationList, p.Subscriber, now):
	case p.ownTuple() && g.Includes(p.Subscriber): // a member may follow its own tuple (TS 24.379 9.2.2.3.4)
	default:
		return refuse.LacksOnNetworkAction(id, p.Subscriber, p.Service, "allow-getting-affiliation-list")
	}
	return refuse.Reason{}
}

// authorisePartnerUser is authorise for a partner's user. Its own server has checked its
// right to see other users' affiliations.
func (n *Notifier) authorisePartnerUser(r store.Reader, p *Params, now time.Time) refuse.Reason {
	svc, id := p.Service, ident.Group(p.Target)
	switch subscriber := n.db.UserPolicy(r, svc, p.Subscriber); {
	case subscriber.Partner == "":
		return refuse.NoPartnerUser(id, p.Subscriber)
	case p.Kind == partnerUserTuple:
		return subscriber.MayPartnerUserAffiliate(id)
	case p.Kind == userAffiliations:
		if n.db.Policy.Profile(r, svc, ident.User(p.Target)) == nil {
			return refuse.New("", refuse.RuleNoProfile, "%s is no user of %s", p.Target, svc.Names().Title)
		}
		return refuse.Reason{}
	case subscriber.IsPartnerGroup(id):
		return refuse.NoSuchGroup(id)
	}
	g := n.db.Group(r, svc, id)
	excludes := func(c *policy.Group) bool { return !c.PermitsPartner(svc, p.Partner) }
	if g != nil && g.Services[svc] && slices.ContainsFunc(g.WithConstituents(), excludes) {
		return refuse.PartnerNotPermitted(id, p.Partner)
	}
	return authoriseGroup(g, p, now)
}

// authoriseAtPartner decides by the profile, since only the partner knows which of its IDs are groups.
func (n *Notifier) authoriseAtPartner(r store.Reader, p *Params, subscriber *rules.UserPolicy) refuse.Reason {
	id := ident.Group(p.Target)
	switch {
	case n.db.OwningPartner(r, id) == nil:
		return refuse.New(id, refuse.RuleNoGroup, "%s is no longer a partner's", id)
	case subscriber.ProfileLists(id), subscriber.Profile.Has(policy.ReadOthersAffiliations),
		len(n.db.User(r, p.Service, p.Subscriber).ClientsIn(id)) > 0:
		return refuse.Reason{}
	}
	return refuse.New(id, refuse.RuleNotInProfile,
		"the user profile of %s neither lists %s nor has <allow-request-affiliated-groups>", p.Subscriber, id)
}
