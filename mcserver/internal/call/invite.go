package call

import (
	"errors"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/media"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/tables"
	"mcxd/sip"
)

// invite is an INVITE that starts a group call or joins one (TS 24.379 10.1.1, 10.1.2).
type invite struct {
	*request.Request
	group    ident.Group
	rejoin   model.CallID       // set if it was sent to a session identity
	offer    *media.Description // nil if it has none
	position *geo.Point
}

// ServeInvite serves an INVITE outside a dialog.
func (cs *Calls) ServeInvite(r *sip.Request) error {
	q, err := cs.decodeInvite(r)
	if err != nil {
		return err
	}
	var admitted *admission
	err = cs.db.Store.Update(func(tx *store.Tx) error {
		if node, found := cs.otherNodeWith(tx, tables.TopicOf(q.Service, q.group)); found {
			return onOtherNode{node}
		}
		by, err := cs.checkCaller(tx, q)
		if err != nil {
			return err
		}
		if admitted, err = cs.admit(tx, by, q); err != nil {
			return err
		}
		// After the legs are reserved, so that the invited clients do not get a MESSAGE as well.
		if err := admitted.applyIndicators(tx, by, q.Request); err != nil {
			admitted.release() // before the next transaction sees it
			admitted = nil
			return err
		}
		tx.OnCommit(admitted.confirm)
		cs.options.Outbox.After(tx, admitted.sendInvitations)
		return nil
	})
	if other, ok := errors.AsType[onOtherNode](err); ok {
		return r.PassTo(other.node)
	}
	if err != nil && admitted != nil {
		admitted.release()
	}
	return err
}

func (cs *Calls) decodeInvite(r *sip.Request) (q *invite, err error) {
	q = &invite{rejoin: callIDIn(r)}
	if q.Request, q.group, err = cs.decode(r); err != nil {
		return nil, err
	}
	switch kind := q.Info.SessionType; {
	case q.Service == service.MCData:
		return nil, refuse.Forbidden.Because("", refuse.New(q.group, refuse.RuleNoService, "MCData has no group calls"))
	case kind != "" && kind != sessionType(true) && kind != sessionType(false):
		return nil, refuse.Forbidden.Because("", refuse.New(q.group, refuse.RuleSessionType,
			"the session type %.40q is not served: only chat and prearranged are", kind))
	}
	if q.offer, err = offerIn(r); err != nil {
		return nil, err
	}
	q.position, err = q.Position()
	return q, err
}

// callIDIn returns the call that a Request-URI names, or "".
func callIDIn(r *sip.Request) model.CallID {
	uri, _ := ident.ParseURI(r.URI())
	return model.CallIDIn(uri)
}

// decode decodes a request that names a call by its session identity, or else names a group.
func (cs *Calls) decode(r *sip.Request) (*request.Request, ident.Group, error) {
	id := callIDIn(r)
	cs.mu.Lock()
	t, known := cs.cluster.groupByID[id]
	if c := cs.byID[id]; c != nil {
		t, known = c.topic(), true
	}
	cs.mu.Unlock()
	switch {
	case known:
		q, err := cs.options.Decoder.DecodeAs(r, t.Service)
		return q, ident.Group(t.ID), err
	case id != "":
		return nil, "", refuse.NoSuchCall.Because("", hasEnded(""))
	}
	q, err := cs.options.Decoder.Decode(r)
	if err != nil {
		return nil, "", err
	}
	return q, ident.Group(q.Info.RequestURI), q.RequireTarget()
}

func hasEnded(group ident.Group) refuse.Reason {
	return refuse.New(group, refuse.RuleNoCall, "there is no such call: it may have ended")
}

func offerIn(r *sip.Request) (*media.Description, error) {
	body, ok := r.Part(sip.SDPType)
	if !ok {
		return nil, nil
	}
	offer, err := media.Parse(body)
	if errors.Is(err, errors.ErrUnsupported) {
		return nil, refuse.NotAcceptable.Because("", refuse.New("", refuse.RuleMedia, "%v", err))
	}
	if err != nil {
		return nil, refuse.BadBody(err)
	}
	return offer, nil
}

func sessionType(prearranged bool) string {
	if prearranged {
		return "prearranged"
	}
	return "chat"
}

// streamsOf lists the streams of a service's calls.
func streamsOf(svc service.ID, encodings []string) []media.StreamSpec {
	streams := []media.StreamSpec{media.NewStreamSpec(media.Audio, svc != service.MCVideo, encodings)}
	if svc == service.MCVideo {
		streams = append(streams, media.NewStreamSpec(media.Video, true, encodings))
	}
	return streams
}

func unacceptableMedia(user ident.User, group ident.Group, err error) error {
	return refuse.NotAcceptable.Because(user, refuse.New(group, refuse.RuleMedia, "%v", err))
}

// checkCaller makes the checks that do not depend on the group's call, in the standard's
// order, and affiliates the caller implicitly if its request does that.
func (cs *Calls) checkCaller(tx *store.Tx, q *invite) (by rules.Requester, err error) {
	if by.UserPolicy, err = cs.checkParticipating(tx, q); err != nil {
		return by, err
	}
	if by.Group, err = cs.checkControlling(tx, q, by.User); err != nil {
		return by, err
	}
	cs.options.Location.Update(tx, q.Request, q.position)
	e := cs.options.Records.Begin(tx, q.Service, by.User)
	by.Client = e.SenderOf(q.Request)
	c := e.Client(by.Client)
	switch affiliated := c != nil && c.Affiliation(q.group) != nil; {
	case affiliated && c.Reachable():
		return by, nil // an ordinary call writes nothing
	case affiliated, rules.IsPriorityCall(q.Info), !by.Group.Settings[q.Service].Prearranged:
		return by, e.AffiliateImplicitly(q.Request, by.Group)
	}
	return by, refuse.NotAffiliated.Because(by.User, refuse.New(q.group, refuse.RuleNotAffiliated,
		"%s is not affiliated to group %s at client %s", by.User, q.group, by.Client))
}

// checkParticipating makes the participating function's checks, which concern the user.
func (cs *Calls) checkParticipating(r store.Reader, q *invite) (*rules.UserPolicy, error) {
	caller, err := q.ActiveCaller(r)
	if err != nil {
		return nil, err
	}
	if _, err := cs.relay.NewCall(streamsOf(q.Service, nil), q.offer); err != nil {
		return nil, unacceptableMedia(caller.User, q.group, err)
	}
	cs.mu.Lock()
	busy := cs.atCallLimit(caller.Profile, tables.TopicOf(q.Service, q.group))
	cs.mu.Unlock()
	if busy && !rules.IsPriorityCall(q.Info) {
		return nil, refuse.TooManyCalls.In(q.Service).Because(caller.User, refuse.New(q.group, refuse.RuleN6,
			"%s may be in %d group calls at once (N6)", caller.User, caller.Profile.MaxCalls))
	}
	return &caller, nil
}

// checkControlling makes the controlling function's checks, which concern the group.
func (cs *Calls) checkControlling(r store.Reader, q *invite, user ident.User) (*model.Group, error) {
	svc := q.Service
	if !hasFeatureTags(q.Request) {
		return nil, refuse.Forbidden.Because(user, refuse.New(q.group, refuse.RuleFeatureTags,
			"Accept-Contact needs both %s and %s", svc.Names().FeatureTag, outbound.ICSITag(svc)))
	}
	g, err := cs.db.UsableGroup(r, svc, q.group, user, refuse.NotMember.In(svc))
	if err != nil {
		return nil, err
	}
	prearranged, wrongType := g.Settings[svc].Prearranged, refuse.IsChatGroup
	if prearranged {
		wrongType = refuse.IsPrearrangedGroup
	}
	switch into := cs.db.RegroupedInto(r, svc, g.Group); {
	case q.Info.SessionType != "" && q.Info.SessionType != sessionType(prearranged):
		return nil, wrongType.Because(user, refuse.New(g.ID, refuse.RuleSessionType,
			"the <session-type> for group %s is %s", g.ID, sessionType(prearranged)))
	case g.PreconfiguredOnly:
		return nil, refuse.NoCallOnPreconfigured.Because(user, refuse.IsPreconfigured(g.ID))
	case into != nil:
		return nil, refuse.GroupRegrouped.Because(user, refuse.IsRegrouped(g.ID, into.ID))
	}
	return g, nil
}

// hasFeatureTags reports whether Accept-Contact has the service's feature tag and its ICSI.
func hasFeatureTags(q *request.Request) bool {
	var tagged, named bool
	for _, value := range q.List("Accept-Contact") {
		_, params := sipmsg.CutParams(value)
		tagged = tagged || params.Has(q.Service.Names().FeatureTag)
		named = named || request.HasICSI(params, q.Service)
	}
	return tagged && named
}
