package mcserver

import (
	"errors"
	"slices"
	"strings"
	"time"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/media"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/store"
	"mcxd/sip"
)

// The warnings of calls, from TS 24.379 4.4.
var (
	notAcceptable = warning{488, ""}

	tooManyCalls          = warning{486, "103 maximum simultaneous MCPTT group calls reached"}
	requiredAbsent        = warning{480, "112 group call abandoned due to required group members not part of the group session"}
	notMember             = warning{403, "116 user is not part of the MCPTT group"}
	isPrearrangedGroup    = warning{404, "117 the group identity indicated in the request is a prearranged group"}
	isChatGroup           = warning{404, "118 the group identity indicated in the request is a chat group"}
	mayNotInitiate        = warning{403, "119 user is not authorised to initiate the group call"}
	mayNotJoin            = warning{403, "121 user is not authorised to join the group call"}
	tooManyParticipants   = warning{486, "122 too many participants"}
	sessionExists         = warning{200, "123 MCPTT session already exists"}
	noSuchCall            = warning{404, "137 the indicated group call does not exist"}
	mayNotWatchCall       = warning{403, "138 subscription of conference events not allowed"}
	noCallOnPreconfigured = warning{403, "167 call is not allowed on the preconfigured group"}
)

const (
	ruleMedia        rule = "media"
	ruleFeatureTags  rule = "feature-tags"
	ruleSessionType  rule = "session-type"
	ruleN6           rule = "n6"
	ruleParticipants rule = "participant-limit"
	ruleRequired     rule = "required-members"
	ruleNobody       rule = "nobody-to-call"
	ruleNoCall       rule = "call-unknown"
)

// callRequest is an INVITE that starts a group call or joins one (TS 24.379 10.1.1, 10.1.2).
type callRequest struct {
	*request
	group    ident.Group
	rejoin   callID             // if it came to a session identity
	offer    *media.Description // nil if it has none
	position *geo.Point
}

func (s *Server) serveInvite(r *sip.Request) error {
	q, err := s.readCall(r)
	if err != nil {
		return err
	}
	var seated *seating
	err = s.store.Update(func(tx *store.Tx) error {
		if node, hosted := s.calls.host(tx, topicOf(q.svc, q.group)); hosted {
			return callElsewhere{node}
		}
		a, err := s.admitCaller(tx, q)
		if err != nil {
			return err
		}
		if seated, err = s.calls.seat(tx, a, q); err != nil {
			return err
		}
		// After the seating, so that those who are invited get no MESSAGE as well.
		if err := seated.applyIndicators(tx, a, q.request); err != nil {
			seated.release() // before the next transaction sees it
			seated = nil
			return err
		}
		tx.OnCommit(seated.fill)
		s.outbox.after(tx, seated.followUp)
		return nil
	})
	if other, ok := errors.AsType[callElsewhere](err); ok {
		return r.PassTo(other.node)
	}
	if err != nil && seated != nil {
		seated.release()
	}
	return err
}

func (s *Server) readCall(r *sip.Request) (q *callRequest, err error) {
	q = &callRequest{rejoin: callIDIn(r)}
	if q.request, q.group, err = s.readAboutCall(r); err != nil {
		return nil, err
	}
	switch kind := q.info.SessionType; {
	case q.svc == service.MCData:
		return nil, forbidden.because("", objection(q.group, ruleNoService, "MCData has no group calls"))
	case kind != "" && kind != sessionType(true) && kind != sessionType(false):
		return nil, forbidden.because("", objection(q.group, ruleSessionType, "the session type %.40q is not served: only chat and prearranged are", kind))
	}
	if q.offer, err = offerIn(r); err != nil {
		return nil, err
	}
	q.position, err = q.request.position()
	return q, err
}

// readAboutCall reads a request that names a call by its session identity, or else a group.
func (s *Server) readAboutCall(r *sip.Request) (*request, ident.Group, error) {
	id := callIDIn(r)
	s.calls.mu.Lock()
	t, known := s.calls.elsewhereByID[id]
	if c := s.calls.byID[id]; c != nil {
		t, known = c.topic(), true
	}
	s.calls.mu.Unlock()
	switch {
	case known:
		q, err := s.readAs(r, t.svc)
		return q, ident.Group(t.id), err
	case id != "":
		return nil, "", noSuchCall.because("", hasEnded(""))
	}
	q, err := s.read(r)
	if err != nil {
		return nil, "", err
	}
	return q, ident.Group(q.info.RequestURI), q.needTarget()
}

func hasEnded(group ident.Group) verdict {
	return objection(group, ruleNoCall, "there is no such call: it may have ended")
}

func offerIn(r *sip.Request) (*media.Description, error) {
	body, ok := r.Part(sip.SDPType)
	if !ok {
		return nil, nil
	}
	offer, err := media.Parse(body)
	if err != nil {
		return nil, badBody(err)
	}
	return offer, nil
}

func sessionType(prearranged bool) string {
	if prearranged {
		return "prearranged"
	}
	return "chat"
}

// streamsOf lists what a service's calls carry.
func streamsOf(svc service.ID, encodings []string) []media.Want {
	wants := []media.Want{media.NewWant(media.Audio, svc != service.MCVideo, encodings)}
	if svc == service.MCVideo {
		wants = append(wants, media.NewWant(media.Video, true, encodings))
	}
	return wants
}

func unfitMedia(user ident.User, group ident.Group, err error) error {
	return notAcceptable.because(user, objection(group, ruleMedia, "%v", err))
}

// admitCaller makes the checks that do not depend on the group's call, in the
// standard's order, and affiliates the caller if its request does that.
func (s *Server) admitCaller(tx *store.Tx, q *callRequest) (a actor, err error) {
	caller, err := s.activeCaller(tx, q.request)
	if err != nil {
		return a, err
	}
	a.standing = &caller
	if _, err := s.calls.relay.NewCall(streamsOf(q.svc, nil), q.offer); err != nil {
		return a, unfitMedia(a.user, q.group, err)
	}
	s.calls.mu.Lock()
	busy := s.calls.atCallLimit(a.profile, topicOf(q.svc, q.group))
	s.calls.mu.Unlock()
	if busy && !urgent(q.info) {
		return a, tooManyCalls.in(q.svc).because(a.user, objection(q.group, ruleN6, "%s may be in %d group calls at once (N6)", a.user, a.profile.MaxCalls))
	}
	if !asksFor(q.Request, q.svc) {
		return a, forbidden.because(a.user, objection(q.group, ruleFeatureTags,
			"Accept-Contact needs both %s and %s", q.svc.Names().FeatureTag, icsiTag(q.svc)))
	}
	if a.group, err = s.usableGroup(tx, q.svc, q.group, a.user, notMember.in(q.svc)); err != nil {
		return a, err
	}
	if err := s.checkCallable(tx, a, q.info.SessionType); err != nil {
		return a, err
	}
	if q.position != nil {
		s.move(tx, q.request, *q.position)
	}
	d := s.edit(tx, q.svc, a.user)
	a.client = d.clientOf(q.request)
	switch dev := d.device(a.client); {
	case dev != nil && dev.reachable() && dev.affiliation(q.group) != nil:
		return a, nil // an ordinary call writes nothing
	case dev != nil && dev.affiliation(q.group) != nil, urgent(q.info), !a.group.Settings[q.svc].Prearranged:
		return a, d.joinImplicitly(q.request, a.group)
	}
	return a, notAffiliated.because(a.user, objection(q.group, ruleNotAffiliated, "%s is not affiliated to group %s at client %s", a.user, q.group, a.client))
}

// asksFor reports whether Accept-Contact has the service's feature tag and its ICSI.
func asksFor(r *sip.Request, svc service.ID) bool {
	var tagged, named bool
	for _, value := range r.List("Accept-Contact") {
		_, params := sipmsg.CutParams(value)
		tagged = tagged || params.Has(svc.Names().FeatureTag)
		named = named || slices.ContainsFunc(strings.Split(params.Get("+g.3gpp.icsi-ref"), ","), func(icsi string) bool {
			asked, ok := serviceByICSI(icsi)
			return ok && asked == svc
		})
	}
	return tagged && named
}

func (s *Server) checkCallable(r store.Reader, a actor, asked string) error {
	g := a.group
	prearranged, wrongType := g.Settings[a.svc].Prearranged, isChatGroup
	if prearranged {
		wrongType = isPrearrangedGroup
	}
	switch into := s.regroupedInto(r, a.svc, g.Group); {
	case asked != "" && asked != sessionType(prearranged):
		return wrongType.because(a.user, objection(g.ID, ruleSessionType, "the <session-type> for group %s is %s", g.ID, sessionType(prearranged)))
	case g.PreconfiguredOnly:
		return noCallOnPreconfigured.because(a.user, isPreconfigured(g.ID))
	case into != nil:
		return groupRegrouped.because(a.user, isRegrouped(g.ID, into.ID))
	}
	return nil
}

// mayCall checks the group's rules, and gives the action that lets the caller in.
// To enter a chat call is to join it, also for the first.
func (a actor) mayCall(joins bool) (policy.Action, error) {
	action, element, refusal := policy.JoinCall, "join-handling", mayNotJoin
	if !joins && a.group.Settings[a.svc].Prearranged {
		action, element, refusal = policy.InitiateCall, "allow-initiate-conference", mayNotInitiate
	}
	if a.group.allows(action, a.user, time.Now()) {
		return action, nil
	}
	return 0, refusal.because(a.user, lacksAction(a.group.ID, a.user, element))
}

// infoPending is the warning of a request that is granted in part.
func infoPending(svc service.ID) string {
	if svc == service.MCPTT {
		return "149 SIP INFO request pending"
	}
	return "149 SIP-INFO request pending"
}

// indicates reports whether a request has any of the three indicators.
func indicates(info *sipbody.Info) bool {
	return info.Alert != sipbody.Absent || info.Emergency != sipbody.Absent || info.Peril != sipbody.Absent
}
