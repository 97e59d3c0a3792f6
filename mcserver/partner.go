package mcserver

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/sip"
)

const (
	// partnerPatience is how long a request waits for a partner's answer.
	partnerPatience = 5 * time.Second
	// maxAsking bounds the requests that wait for one partner.
	maxAsking = 1024
	// afterlife is how long a request may still arrive after it was sent: twice timer F.
	afterlife = 64 * time.Second
)

var (
	noOwner        = warning{404, "142 unable to determine the controlling function"}
	notWithPartner = warning{403, "179 service not authorized with the interconnected system"}
	notByPartner   = warning{403, "180 service not authorized by the interconnected system"}
)

const (
	ruleNoDomain       rule = "domain-unknown"
	ruleNotInProfile   rule = "not-in-profile"
	rulePartner        rule = "partner"
	rulePartnerRefused rule = "partner-refused"
	rulePartnerSilent  rule = "partner-unreachable"
	rulePartnerEnded   rule = "partner-ended"
)

// loadPartners declares all that the server keeps for its work with partner systems.
func (s *Server) loadPartners() error {
	s.asking.ctx, s.asking.cancel = context.WithCancel(context.Background())
	s.asking.count = map[*peering.Peer]int{}
	s.onStart, s.onClose = append(s.onStart, s.reviewPartners), append(s.onClose, s.asking.close)
	return errors.Join(s.loadClaims(), s.loadPartnerGroups(), s.loadVisits(), s.loadJointRegroups())
}

// reviewPartners ends what the settings no longer allow.
func (s *Server) reviewPartners() {
	err := s.store.Update(func(tx *store.Tx) error {
		s.reviewJointRegroups(tx)
		var unserved []userKey
		for key, u := range s.users.All(tx) {
			if _, id := key.split(); u.visiting() && s.config.Peers.Partner(id.Domain()) == nil {
				unserved = append(unserved, key)
			}
		}
		for key := range s.claims.All(tx) {
			if svc, group, user := key.split(); s.config.Peers.Partner(group.Domain()) == nil {
				unserved = append(unserved, scope(svc, user))
			}
		}
		for _, key := range unserved {
			svc, user := key.split()
			s.enforceAll(tx, svc, []ident.User{user})
		}
		return nil
	})
	if err != nil {
		s.config.Log.Error().Err(err).Msg("the state of partners that are no longer configured could not be removed")
	}
}

// ownerOf gives the partner that owns a group, or nil. One that is stored here
// is this system's, whatever its domain.
func (s *Server) ownerOf(r store.Reader, id ident.Group) *peering.Peer {
	peer := s.config.Peers.Partner(id.Domain())
	if peer == nil || s.policy.Group(r, id) != nil {
		return nil
	}
	if own := s.regroups.Get(r, id); own != nil && !own.Foreign {
		return nil
	}
	return peer
}

// homeSystemOf gives the partner that serves a user, or nil. One that has a profile
// here is this system's, whatever its domain.
func (s *Server) homeSystemOf(r store.Reader, svc service.ID, id ident.User) *peering.Peer {
	if peer := s.config.Peers.Partner(id.Domain()); peer != nil && s.policy.Profile(r, svc, id) == nil {
		return peer
	}
	return nil
}

// isOwnDomain also holds for a TEL URI, which has none, and as at the GMS for a
// subdomain that is no partner's.
func (s *Server) isOwnDomain(svc service.ID, domain string) bool {
	own := s.config.PSI[svc].Domain()
	return domain == "" || domain == own || strings.HasSuffix(domain, "."+own) && s.config.Peers.Partner(domain) == nil
}

// strange objects to an ID that is not stored here, if nobody is known to have
// its domain. The domains of the user and of its groups count as this system's.
func (s *Server) strange(r store.Reader, svc service.ID, user ident.User, id ident.URI) verdict {
	domain := id.Domain()
	if s.isOwnDomain(svc, domain) || domain == user.Domain() || s.config.Peers.Partner(domain) != nil {
		return verdict{}
	}
	for _, g := range s.policy.GroupsOf(r, svc, user) {
		if g.ID.Domain() == domain {
			return verdict{}
		}
	}
	return objection(ident.Group(id), ruleNoDomain, "%s is not stored here, and %s is no partner's domain", id, domain)
}

// checkLocal refuses a call or an alert on a group that is not this system's.
func (s *Server) checkLocal(r store.Reader, svc service.ID, id ident.Group, user ident.User) error {
	if peer := s.ownerOf(r, id); peer != nil {
		return notWithPartner.because(user, objection(id, rulePartner, "%s is a group of %s: calls and emergencies do not cross systems", id, peer))
	}
	if s.groupOf(r, svc, id) != nil {
		return nil
	}
	if v := s.strange(r, svc, user, ident.URI(id)); v.rule != "" {
		return noOwner.because(user, v)
	}
	return nil
}

// partnerUser gives the user in whose name a partner asks.
func (s *Server) partnerUser(r store.Reader, q *request) (ident.User, error) {
	peer, user := q.Remote(), q.info.CallingUser
	switch {
	case peer.Role != peering.Partner:
		return "", forbidden.because("", objection("", ruleNoRight, "%s cannot ask for this", peer))
	case user == "":
		return "", sip.Refuse(400, "the %s-info body of a partner's request needs <%[1]s-calling-user-id>", q.svc)
	case s.homeSystemOf(r, q.svc, user) != peer:
		return "", notWithPartner.because(user, objection(ident.Group(q.info.RequestURI), rulePartner, "%s is no user of %s", user, peer))
	}
	return user, nil
}

func notPermitted(id ident.Group, domain string) verdict {
	return objection(id, rulePartner, "group %s does not permit the partner system %s", id, domain)
}

// refusalFor gives a partner the warning that goes with a verdict. The owner of
// a group sends none about members (TS 24.379 9.2.2.3.3).
func refusalFor(user ident.User, v verdict) error {
	if v.rule == rulePartner {
		return notWithPartner.because(user, v)
	}
	return forbidden.because(user, v)
}

// toPartner is a request to the partner's server of the service that info is for.
func (s *Server) toPartner(peer *peering.Peer, info sipbody.Info, more ...sip.Part) sip.Outbound {
	return sip.Outbound{
		To: peer, URI: peer.PSI.Services[info.Service], From: s.config.PSI[info.Service],
		Headers: serviceHeaders(info.Service), Parts: append([]sip.Part{infoPart(info)}, more...),
	}
}

// asPublish adds the headers of a presence PUBLISH that lasts, or else removes.
func asPublish(o sip.Outbound, lasting bool) sip.Outbound {
	expires := "0"
	if lasting {
		expires = strconv.FormatUint(sipbody.Forever, 10)
	}
	o.Headers = append(o.Headers, sip.Header{Name: "Event", Value: "presence"}, sip.Header{Name: "Expires", Value: expires})
	return o
}

// presenceAt is a lasting presence subscription.
func presenceAt(o sip.Outbound) sip.Interest {
	o.Headers = append(o.Headers, sip.Header{Name: "Event", Value: "presence"}, sip.Header{Name: "Accept", Value: sipbody.PresenceType})
	return sip.Interest{Outbound: o, Expires: sipbody.Forever}
}

func presenceIn(n sip.Notice) string {
	if at := slices.IndexFunc(n.Parts, func(p sip.Part) bool { return p.Type == sipbody.PresenceType }); at >= 0 {
		return n.Parts[at].Body
	}
	return ""
}

// passing reports whether a failure says that the request may succeed later.
func passing(status int) bool { return status == 408 || status == 480 || status/100 == 5 }

func headersNamed(response sip.Response, names ...string) []sip.Header {
	return slices.DeleteFunc(slices.Clone(response.Headers), func(h sip.Header) bool { return !slices.ContainsFunc(names, h.Is) })
}

// answerOf puts a partner's failure response into words.
func answerOf(peer *peering.Peer, response sip.Response) string {
	text := fmt.Sprintf("%s answered %d", peer, response.Status)
	for _, h := range headersNamed(response, "Warning") {
		text += ": " + warningText(h.Value)
	}
	return text
}

// warningText drops the code and the host of a Warning value.
func warningText(value string) string {
	_, text, _ := strings.Cut(value, `"`)
	return fmt.Sprintf("%.300s", strings.TrimSuffix(text, `"`))
}

// asking runs the requests to partners that are not stored, away from the lanes of SIP.
type asking struct {
	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu    sync.Mutex
	count map[*peering.Peer]int
}

// start reports whether there was room for the work, which then has that long.
func (a *asking) start(peer *peering.Peer, patience time.Duration, work func(context.Context)) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.ctx.Err() != nil || a.count[peer] >= maxAsking {
		return false
	}
	a.count[peer]++
	a.workers.Go(func() {
		ctx, cancel := context.WithTimeout(a.ctx, patience)
		defer cancel()
		work(ctx)
		a.mu.Lock()
		defer a.mu.Unlock()
		a.count[peer]--
	})
	return true
}

func (a *asking) close() {
	a.mu.Lock()
	a.cancel()
	a.mu.Unlock()
	a.workers.Wait()
}

func tooBusy(peer *peering.Peer) error {
	return sip.Refuse(503, "%d requests are waiting for %s", maxAsking, peer).With("Retry-After", "5")
}

// forward passes a user's request on to a partner, and relays the answer.
func (s *Server) forward(q *request, user ident.User, o sip.Outbound, patience time.Duration) error {
	started := s.asking.start(o.To, patience, func(ctx context.Context) {
		response, err := s.config.SIP.Ask(ctx, q.Method(), o)
		switch {
		case err != nil:
			q.Fail(unavailable.because(user, objection("", rulePartnerSilent, "%v", err)))
		case response.Status/100 == 2:
			q.Respond(sip.Response{Status: response.Status, Headers: headersNamed(response, "SIP-ETag", "Expires")})
		default:
			q.Fail(relayed(response).because(user, objection("", rulePartnerRefused, "%s", answerOf(o.To, response))))
		}
	})
	if !started {
		return tooBusy(o.To)
	}
	return nil
}

// relayed gives the status and the numbered warning with which a user hears of a partner's refusal.
func relayed(response sip.Response) warning {
	w := warning{status: response.Status}
	for _, h := range headersNamed(response, "Warning") {
		text := warningText(h.Value)
		if number, _, _ := strings.Cut(text, " "); w.text == "" && len(number) == 3 && strings.Trim(number, "0123456789") == "" {
			w.text = text
		}
	}
	switch {
	case w.status == 401, w.status == 407, strings.HasPrefix(w.text, "179"):
		return notByPartner
	case w.status/100 == 3, w.status == 503: // these would tell the user something untrue about this server
		w.status = 480
	}
	return w
}
