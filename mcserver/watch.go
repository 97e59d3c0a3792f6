package mcserver

import (
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/store"
	"mcxd/sip"
)

// mayWatch says whether a subscription may begin, or go on.
func (s *Server) mayWatch(r store.Reader, t *terms, now time.Time) verdict {
	if t.GMS { // also before a group exists, and after (TS 23.280 10.1.5.6.3)
		return verdict{}
	}
	if t.Partner != "" {
		return s.partnerMayWatch(r, t, now)
	}
	subscriber := standing{svc: t.Service, user: t.Subscriber, profile: s.policy.Profile(r, t.Service, t.Subscriber)}
	// A disabled user goes on seeing its own state, which is how it learns of that.
	if v := subscriber.unfit(); v.rule == ruleNoProfile || v.rule != "" && !t.own() {
		return v
	}
	if t.Bound && !s.users.Get(r, scope(t.Service, t.Subscriber)).boundTo(t.Endpoint.Identity) {
		return objection("", ruleNoRight, "%s has logged off at %s", t.Subscriber, t.Endpoint.Identity.URI)
	}
	switch {
	case t.own():
	case t.Kind == atPartner:
		return s.mayRelay(r, t, subscriber.profile)
	case t.Kind == groupData:
		return mayWatchGroup(s.groupOf(r, t.Service, ident.Group(t.Target)), t, now)
	case (t.Kind == userAliases || t.Kind == aliasUsers) && !subscriber.profile.Has(policy.QueryOthersAliases):
		return lacksRight(t.Subscriber, "allow-query-functional-alias-other-user")
	case t.Kind == aliasUsers:
		if s.policy.ServiceConfig(r, t.Service).Aliases[t.Target] == nil {
			return noSuchAlias(t.Target, t.Service)
		}
	case t.Kind == userSettings:
		return objection("", ruleNoRight, "%s cannot read the settings of %s", t.Subscriber, t.Target)
	case t.Kind == userAffiliations && !subscriber.profile.Has(policy.ReadOthersAffiliations):
		return objection("", ruleNoRight, "%s is no group, and the user profile of %s does not have <allow-request-affiliated-groups>", t.Target, t.Subscriber)
	case s.policy.Profile(r, t.Service, ident.User(t.Target)) == nil:
		return objection("", ruleNoProfile, "%s is neither a group nor a user of %s", t.Target, t.Service.Names().Title)
	}
	return verdict{}
}

func mayWatchGroup(g *group, t *terms, now time.Time) verdict {
	id := ident.Group(t.Target)
	switch {
	case g == nil:
		return noSuchGroup(id)
	case !g.Services[t.Service]:
		return lacksService(id, t.Service)
	case g.allows(policy.GetAffiliationList, t.Subscriber, now):
	case t.ownTuple() && g.hasMember(t.Subscriber):
		// A member may follow its own tuple (TS 24.379 9.2.2.3.4).
	default:
		return lacksAction(id, t.Subscriber, onNetwork(t.Service, "allow-getting-affiliation-list"))
	}
	return verdict{}
}

// ending is the last notification of a subscription that may not go on.
func ending(v verdict, body string) (sip.Notification, bool) {
	note := sip.Notification{Body: body, End: sip.Rejected, Cause: v.reason}
	if v.rule == ruleNoGroup || v.rule == ruleNoService || v.rule == ruleNoProfile || v.rule == ruleNoAlias {
		note.End = sip.NoResource
	}
	return note, true
}

// watching is what all watchers have.
type watching struct {
	server   *Server
	terms    *terms
	listener *listener
}

func (s *Server) watch(t *terms, wake func(), more ...topic) watching {
	return watching{s, t, s.listen(wake, append(more, topicOf(t.Service, t.Target), topicOf(t.Service, t.Subscriber))...)}
}

// ifChanged gives the body unless it is the one that was sent last.
func ifChanged(sent *string, body string, full bool) (sip.Notification, bool) {
	changed := full || body != *sent
	*sent = body
	return sip.Notification{Body: body}, changed
}

func (w *watching) Close() { w.server.unlisten(w.listener) }

// target gives the watched user's record, and any objection to showing it.
func (w *watching) target() (u *user, v verdict) {
	s, t := w.server, w.terms
	s.store.View(func(r store.Reader) {
		u, v = s.users.Get(r, scope(t.Service, ident.User(t.Target))), s.mayWatch(r, t, time.Now())
		if t.Partner != "" && v.rule == "" {
			u = u.asSeenBy(s.sharedWith(r, s.config.Peers.Partner(t.Partner), t.Service), t.Partner)
		}
	})
	return u, v
}

func (s *Server) watchPresence(t *terms, wake func()) sip.Watcher {
	switch t.Kind {
	case groupData:
		return s.watchGroup(t, wake)
	case visitorTuple:
		return &visitWatcher{watching: s.watch(t, wake)}
	case atPartner:
		return &relayWatcher{watching: s.watch(t, wake)}
	case aliasUsers:
		return &holdersWatcher{watching: s.watch(t, wake, configTopic(t.Service))}
	case userAliases:
		return &userWatcher{watching: s.watch(t, wake), facet: &aliasFacet, answered: t.Since}
	default:
		return &userWatcher{watching: s.watch(t, wake), facet: &affiliationFacet, answered: t.Since}
	}
}
