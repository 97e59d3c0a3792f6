package mcserver

import (
	"slices"

	"mcxd/internal/ident"
	"mcxd/internal/policy"
	"mcxd/internal/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// affiliationRequest is a PUBLISH that replaces, refreshes or ends a client's
// set of groups (TS 24.379 9.2.2.2.3). Somebody else's is the mandatory mode.
type affiliationRequest struct {
	*request
	document *sipbody.Publication // nil if there is none
	tuple    sipbody.Tuple
	lifetime uint32
}

func (s *Server) publishAffiliation(r *sip.Request) error {
	q, err := s.readPublish(r, s.affiliationPublications)
	if err != nil {
		return err
	}
	a, err := readAffiliation(q)
	if err != nil {
		return err
	}
	return r.Commit(func(tx *store.Tx) (sip.Response, error) { return s.changeAffiliation(tx, a) })
}

func readAffiliation(q *request) (*affiliationRequest, error) {
	if err := q.needTarget(); err != nil {
		return nil, err
	}
	a := &affiliationRequest{request: q}
	lifetime, stated := q.Expires()
	a.lifetime = lifetime
	body, ok := q.Part(sipbody.PresenceType)
	if !ok {
		if stated && lifetime > 0 && q.Header("SIP-If-Match") == "" {
			return nil, sip.Refuse(400, "there is no %s body", sipbody.PresenceType)
		}
		return a, nil
	}
	var err error
	if a.document, err = sipbody.ReadPublication(q.svc, body); err != nil {
		return nil, badBody(err)
	}
	tuples := a.document.Tuples
	switch own := slices.IndexFunc(tuples, func(t sipbody.Tuple) bool { return t.Client == q.info.Client }); {
	case len(tuples) == 1:
		a.tuple = tuples[0]
	case own >= 0:
		a.tuple = tuples[own]
	case len(tuples) > 0 || lifetime > 0:
		return nil, sip.Refuse(400, "the PIDF body has %d tuples, but needs one whose id is the client ID", len(tuples))
	}
	return a, nil
}

func (s *Server) changeAffiliation(tx *store.Tx, a *affiliationRequest) (none sip.Response, err error) {
	caller, err := s.activeCaller(tx, a.request)
	if err != nil {
		return none, err
	}
	d := s.edit(tx, a.svc, ident.User(a.info.RequestURI))
	var by ident.User
	if caller.user != d.standing.user {
		if by = caller.user; !caller.profile.Has(policy.AffiliateOthers) {
			return none, forbidden.because(by, lacksRight(by, "allow-request-to-affiliate-other-users"))
		}
		if d.standing.profile == nil {
			return none, userUnknown.because(by, d.standing.unfit())
		}
	}
	if err := checkForever(a.Request); err != nil {
		return none, err
	}
	matched, err := s.affiliationPublications.Match(tx, a.Request, a.document != nil || a.lifetime == 0)
	if err != nil {
		return none, err
	}
	about, err := subject{a.svc, d.standing.user, a.tuple.Client}.agree(matched)
	if err != nil {
		return none, err
	}
	switch {
	case a.document != nil && a.document.Entity != about.user:
		// The standard answers 200 and stops.
		d.report("refused", about.client, []verdict{objection("", ruleWrongEntity, "the entity of the PIDF body is not %s", about.user)})
	case a.lifetime == 0:
		about.client = d.leaveAll(a, about.client, by)
	case a.document != nil:
		if err := d.replace(a, by); err != nil {
			return none, err
		}
	}
	if d.device(about.client) == nil {
		about.client = "" // a publication about no device would never be removed
	}
	return s.affiliationPublications.Accept(tx, a.Request, about.resource(), a.lifetime), nil
}

// replace gives a client the set that it, or the user by, asks for.
func (d *draft) replace(a *affiliationRequest, by ident.User) error {
	dev, err := d.ensure(a.tuple.Client)
	if err != nil {
		return err
	}
	if by == "" {
		d.attach(dev, a.Request)
	}
	var malformed []verdict
	for _, err := range a.tuple.Malformed {
		malformed = append(malformed, verdict{rule: ruleNoGroup, reason: err.Error()})
	}
	d.report("refused", dev.ID, malformed)
	d.affiliate(dev, a.tuple.Groups)
	dev.Published = lastPublish{d.clock(), a.document.PID, by}
	d.save()
	return nil
}

// leaveAll empties the set of a client. If the request names none, that is the
// sender's own device, or all of them for somebody else. It gives the client,
// if it was a single one.
func (d *draft) leaveAll(a *affiliationRequest, client ident.Client, by ident.User) ident.Client {
	if client == "" && (by == "" || d.device(a.info.Client) != nil) {
		client = a.info.Client
	}
	var leaving []*device
	switch {
	case client != "":
		if dev := d.device(client); dev != nil {
			leaving = append(leaving, dev)
		}
	case by == "":
		leaving = d.devicesAt(a.Endpoint(d.tx, "", ""))
	default:
		for i := range d.Devices {
			leaving = append(leaving, &d.Devices[i])
		}
	}
	published := lastPublish{At: d.clock(), By: by}
	if a.document != nil {
		published.PID = a.document.PID
	}
	for _, dev := range leaving {
		d.affiliate(dev, nil)
		dev.Published = published
	}
	d.save()
	if len(leaving) == 1 {
		return leaving[0].ID
	}
	return ""
}

// devicesAt lists the devices that a request from the endpoint may have come from.
func (u *user) devicesAt(e sip.Endpoint) []*device {
	var exact, possible []*device
	for i := range u.devices() {
		switch d := &u.Devices[i]; {
		case d.Endpoint.Same(e):
			exact = append(exact, d)
		case d.Endpoint.Identity == e.Identity && (d.Endpoint.Binding == "" || e.Binding == ""):
			possible = append(possible, d)
		}
	}
	if len(exact) > 0 {
		return exact
	}
	return possible
}
