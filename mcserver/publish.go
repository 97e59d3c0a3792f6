package mcserver

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/sip"
)

// presenceRequest is a PUBLISH that replaces, refreshes or ends a client's set
// of groups or of functional aliases.
type presenceRequest struct {
	*request
	aliases  bool
	document *sipbody.Publication // nil if there is none
	tuple    sipbody.Tuple
}

func (a *presenceRequest) removal() bool {
	lifetime, stated := a.Expires()
	return stated && lifetime == 0
}

func (s *Server) publishPresence(r *sip.Request) error {
	if r.Remote() != nil {
		return s.publishForPartner(r)
	}
	q, err := s.readPublish(r, s.presencePublications)
	if err != nil {
		return err
	}
	a, err := readPresence(q)
	if err != nil {
		return err
	}
	if target := ident.User(q.info.RequestURI); s.config.Peers.Partner(target.Domain()) != nil {
		var home *peering.Peer
		if s.store.View(func(st store.Reader) { home = s.homeSystemOf(st, q.svc, target) }); home != nil {
			return s.forwardChange(a, home)
		}
	}
	return r.Commit(func(tx *store.Tx) (sip.Response, error) {
		if a.document == nil {
			// A failure is met again, in its turn.
			matched, _ := s.presencePublications.Match(tx, r, true)
			a.aliases = subjectOf(matched).aliases || matched == "" && q.info.RequestType == sipbody.UserAliasesRequest
		}
		if a.aliases {
			return s.changeAliases(tx, a)
		}
		return s.changeAffiliation(tx, a)
	})
}

func readPresence(q *request) (*presenceRequest, error) {
	if err := q.needTarget(); err != nil {
		return nil, err
	}
	a := &presenceRequest{request: q}
	body, ok := q.Part(sipbody.PresenceType)
	if !ok {
		if !a.removal() && q.Header("SIP-If-Match") == "" {
			return nil, sip.Refuse(400, "there is no %s body", sipbody.PresenceType)
		}
		return a, nil
	}
	var err error
	if a.document, err = sipbody.ReadPublication(q.svc, body); err != nil {
		return nil, badBody(err)
	}
	a.aliases = a.document.Aliases
	tuples := a.document.Tuples
	switch own := slices.IndexFunc(tuples, func(t sipbody.Tuple) bool { return t.Client == q.info.Client }); {
	case len(tuples) == 1:
		a.tuple = tuples[0]
	case own >= 0:
		a.tuple = tuples[own]
	case len(tuples) > 0 || !a.removal():
		return nil, sip.Refuse(400, "the PIDF body has %d tuples, but needs one whose id is the client ID", len(tuples))
	}
	return a, nil
}

// publish holds the steps that affiliations and aliases share, from the Expires
// rule on. change edits each device that the request is about. by is the
// sender, if that is not the user itself.
func (d *draft) publish(a *presenceRequest, change func(*device, lastPublish), by ident.User) (none sip.Response, err error) {
	publications := d.server.presencePublications
	if err := checkForever(a.Request); err != nil {
		return none, err
	}
	matched, err := publications.Match(d.tx, a.Request, a.document != nil || a.removal())
	if err != nil {
		return none, err
	}
	about, err := subject{a.svc, d.standing.user, a.tuple.Client, a.aliases}.agree(matched)
	if err != nil {
		return none, err
	}
	published := lastPublish{At: d.clock(), By: by}
	if a.document != nil {
		published.PID = a.document.PID
	}
	var devices []*device
	switch {
	case a.document != nil && a.document.Entity != about.user:
		// The standard answers 200 and stops.
		d.report("refused", about.client, []verdict{objection("", ruleWrongEntity, "the entity of the PIDF body is not %s", about.user)})
	case a.removal():
		devices = d.leaving(a, about.client, by)
	case a.document != nil:
		dev, err := d.ensure(about.client, by == "")
		if err != nil {
			return none, err
		}
		if devices = []*device{dev}; by == "" && d.sentBy(dev, a) {
			d.attach(dev, a.Request)
		}
	}
	for _, dev := range devices {
		change(dev, published)
	}
	if len(devices) > 0 {
		d.save()
	}
	if len(devices) == 1 {
		about.client = devices[0].ID
	} else if d.device(about.client) == nil {
		about.client = "" // a publication about no device would never be removed
	}
	lifetime, _ := a.Expires()
	return publications.Accept(d.tx, a.Request, about.resource(), lifetime), nil
}

// sentBy tells a device's own PUBLISH from one that another device of the user sends for it.
func (d *draft) sentBy(dev *device, a *presenceRequest) bool {
	if !dev.reachable() || a.info.Client == dev.ID || len(d.Devices) == 1 {
		return true
	}
	from := d.senderAs(dev, a.Request)
	return d.device(a.info.Client) == nil && !slices.ContainsFunc(d.Devices, func(v device) bool { return v.ID != dev.ID && v.Endpoint.Same(from) })
}

// leaving lists the devices that a removal is about. If it names none, that is
// the sender's own device, or all of them for somebody else.
func (d *draft) leaving(a *presenceRequest, client ident.Client, by ident.User) (devices []*device) {
	if client == "" && (by == "" || d.device(a.info.Client) != nil) {
		client = a.info.Client
	}
	if client == "" && by == "" {
		return d.devicesAt(a.Endpoint(d.tx, "", ""))
	}
	for i := range d.Devices {
		if client == "" || d.Devices[i].ID == client {
			devices = append(devices, &d.Devices[i])
		}
	}
	return devices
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
