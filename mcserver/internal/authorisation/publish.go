package authorisation

import (
	"cmp"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/sip"
)

// PublishSettings serves a poc-settings PUBLISH: service authorisation, a change of
// settings, or log-off (TS 24.379 7.3.3 to 7.3.5).
func (a *Authoriser) PublishSettings(r *sip.Request) error {
	publications := a.options.Settings
	q, err := a.options.Decoder.DecodePublish(r, publications)
	if err != nil {
		return err
	}
	var settings *sipbody.Settings
	client := q.Info.Client
	if body, ok := r.Part(sipbody.SettingsType); ok {
		read, err := sipbody.ReadSettings(body)
		if err != nil {
			return refuse.BadBody(err)
		}
		settings, client = &read.Settings, cmp.Or(client, read.Client)
	}
	lifetime, stated := r.Expires()
	if !stated {
		lifetime = sipbody.Forever
	}
	return r.Commit(func(tx *store.Tx) (none sip.Response, err error) {
		a.observeToken(tx, q)
		target, refresh, err := a.settingsTarget(tx, q, client)
		if err != nil {
			return none, err
		}
		if lifetime == 0 {
			response := publications.Accept(tx, r, target.Resource(), 0)
			a.SettingsExpired(tx, target.Resource())
			publications.Forget(tx, target.Resource())
			return response, nil
		}
		e := a.records.Begin(tx, q.Service, target.User)
		c, err := admit(e, target.Client)
		if err != nil {
			return none, err
		}
		e.SetEndpoint(c, r)
		c.Settings = cmp.Or(settings, c.Settings)
		// A token in a new publication comes from a client that has restarted.
		if !c.Authorised || q.Bearer != "" && !refresh {
			a.authorise(tx, e, c)
		}
		e.Save()
		a.logOffPreviousUsers(tx, q, target.User, c)
		response := publications.Accept(tx, r, target.Resource(), lifetime)
		response.Parts = multipleDevices(e)
		return response, nil
	})
}

// settingsTarget finds the client that a poc-settings PUBLISH is about, and reports
// whether the request refreshes or modifies an existing publication.
func (a *Authoriser) settingsTarget(tx *store.Tx, q *request.Request, client ident.Client) (
	target model.PublicationTarget, refresh bool, err error,
) {
	user, err := q.Caller(tx)
	if err != nil {
		return target, false, err
	}
	if named := q.Info.RequestURI; named != "" && named != ident.URI(user) {
		w := refuse.Forbidden
		if q.Bearer != "" {
			w = refuse.AuthorisationFailed
		}
		why := refuse.New("", refuse.RuleNoRight, "%s cannot publish the settings of %s", user, named)
		return target, false, w.Because(user, why)
	}
	matched, err := a.options.Settings.Match(tx, q.Request, false)
	if err != nil {
		return target, false, err
	}
	if matched != "" && q.Info.Client == "" {
		client = "" // MCOP's entity ID is new each time
	}
	target, err = model.PublicationTarget{Service: q.Service, User: user, Client: client}.Merge(matched)
	if err == nil && target.Client == "" {
		err = sip.Refuse(403, "the %s-info body has no <%[1]s-client-id>", q.Service)
	}
	return target, matched != "", err
}
