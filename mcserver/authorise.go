package mcserver

import (
	"cmp"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// publishSettings serves PUBLISH poc-settings: service authorisation, a change
// of settings, or log-off (TS 24.379 7.3.3 to 7.3.5).
func (s *Server) publishSettings(r *sip.Request) error {
	q, err := s.readPublish(r, s.settingsPublications)
	if err != nil {
		return err
	}
	var settings *sipbody.Settings
	client := q.info.Client
	if body, ok := r.Part(sipbody.SettingsType); ok {
		read, err := sipbody.ReadSettings(body)
		if err != nil {
			return badBody(err)
		}
		settings, client = &read.Settings, cmp.Or(client, read.Client)
	}
	lifetime, stated := r.Expires()
	if !stated {
		lifetime = sipbody.Forever
	}
	return r.Commit(func(tx *store.Tx) (sip.Response, error) {
		about, renewal, err := s.settingsSubject(tx, q, client)
		if err != nil {
			return sip.Response{}, err
		}
		if lifetime == 0 {
			response := s.settingsPublications.Accept(tx, r, about.resource(), 0)
			s.logOff(tx, about.svc, about.user, func(d *device) bool { return d.ID == about.client })
			s.settingsPublications.Forget(tx, about.resource())
			return response, nil
		}
		d := s.edit(tx, q.svc, about.user)
		dev, err := d.admit(about.client)
		if err != nil {
			return sip.Response{}, err
		}
		d.attach(dev, r)
		dev.Settings = cmp.Or(settings, dev.Settings)
		// A token that is not a renewal's comes from a client that has started afresh.
		if !dev.Authorised || q.bearer != "" && !renewal {
			d.authorise(dev)
		}
		d.save()
		s.displaceOthers(tx, q, about.user, dev)
		response := s.settingsPublications.Accept(tx, r, about.resource(), lifetime)
		response.Parts = d.multipleDevices()
		return response, nil
	})
}

// settingsSubject finds the client that a poc-settings PUBLISH is about, and
// reports whether it renews a publication.
func (s *Server) settingsSubject(tx *store.Tx, q *request, client ident.Client) (about subject, renewal bool, err error) {
	user, err := s.caller(tx, q)
	if err != nil {
		return about, false, err
	}
	if target := q.info.RequestURI; target != "" && target != ident.URI(user) {
		refusal := forbidden
		if q.bearer != "" {
			refusal = authorisationFailed
		}
		return about, false, refusal.because(user, objection("", ruleNoRight, "%s cannot publish the settings of %s", user, target))
	}
	matched, err := s.settingsPublications.Match(tx, q.Request, false)
	if err != nil {
		return about, false, err
	}
	if matched != "" && q.info.Client == "" {
		client = "" // MCOP's entity ID is new each time
	}
	if about, err = (subject{svc: q.svc, user: user, client: client}).agree(matched); err == nil && about.client == "" {
		err = sip.Refuse(400, "the %s-info body has no <%[1]s-client-id>", q.svc)
	}
	return about, matched != "", err
}

// admit gives the device of a client that asks for service authorisation.
func (d *draft) admit(client ident.Client) (*device, error) {
	if v := d.standing.unfit(); v.rule != "" {
		return nil, authorisationFailed.because(d.standing.user, v)
	}
	return d.ensure(client, true)
}

// authorise completes a service authorisation with the implicit affiliations
// (TS 24.379 9.2.2.2.15) and the location configuration (13.2.2).
func (d *draft) authorise(dev *device) {
	dev.Authorised, d.afresh = true, dev.ID
	d.join(dev, d.standing.profile.Implicit...)
	if d.server.config.AffiliateRegroupedUsers {
		for _, g := range d.server.policy.GroupsOf(d.tx, d.standing.svc, d.standing.user) {
			if g.Temporary {
				d.join(dev, g.ID)
			}
		}
	}
	d.server.configureLocation(d, dev)
}

// multipleDevices gives the body that tells a client that it is not the user's only one.
func (d *draft) multipleDevices() []sip.Part {
	count := 0
	for i := range d.Devices {
		if dev := &d.Devices[i]; dev.Authorised || len(dev.Affiliations) > 0 {
			count++
		}
	}
	if count < 2 {
		return nil
	}
	return []sip.Part{infoPart(sipbody.Info{Service: d.standing.svc, MultipleDevices: sipbody.True})}
}
