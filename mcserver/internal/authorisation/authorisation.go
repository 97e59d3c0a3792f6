// Package authorisation binds MC clients to their users, and logs them off (TS 24.379 7.3).
//
// In service authorisation a client shows an access token, in a REGISTER or in a
// poc-settings PUBLISH. The server then stores the binding of the user's MC service ID,
// the client ID and the IMPU, affiliates the client implicitly, and asks it for location
// reports. The binding ends with the registration or the publication that made it.
package authorisation

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/location"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/tables"
	"mcxd/mcserver/internal/userrecord"
	"mcxd/sip"
)

// Options is what an Authoriser needs.
type Options struct {
	Tables   *tables.Tables
	Decoder  *request.Decoder
	Records  *userrecord.Records
	Location *location.Tracker
	Settings *sip.Publications // of the poc-settings event
	// AffiliateRegroupedUsers also affiliates a client to its user's temporary groups.
	AffiliateRegroupedUsers bool
}

// Authoriser serves service authorisation. It is the sip.Application of the SIP server.
type Authoriser struct {
	options Options
	db      *tables.Tables
	records *userrecord.Records
	seen    func(ident.User, []ident.URI) // see ObserveBindings
}

// New returns an Authoriser.
func New(options Options) *Authoriser {
	return &Authoriser{options, options.Tables, options.Records, func(ident.User, []ident.URI) {}}
}

// admit returns the record of a client that asks for service authorisation.
func admit(e *userrecord.Edit, client ident.Client) (*model.Client, error) {
	if why := e.Policy.CheckProfile(); why.Refused() {
		return nil, refuse.AuthorisationFailed.Because(e.Policy.User, why)
	}
	return e.EnsureClient(client, true)
}

// authorise completes a service authorisation with the implicit affiliations
// (TS 24.379 9.2.2.2.15) and the location configuration (13.2.2).
func (a *Authoriser) authorise(tx *store.Tx, e *userrecord.Edit, c *model.Client) {
	svc, user := e.Policy.Service, e.Policy.User
	c.Authorised = true
	e.MarkRestarted(c.ID)
	e.Affiliate(c, e.Policy.Profile.Implicit...)
	if a.options.AffiliateRegroupedUsers {
		for _, g := range a.db.Policy.GroupsOf(tx, svc, user) {
			if g.Temporary {
				e.Affiliate(c, g.ID)
			}
		}
	}
	a.options.Location.Configure(tx, svc, user, c)
}

// multipleDevices returns the body with <multiple-devices-ind>, if the user has more than one client.
func multipleDevices(e *userrecord.Edit) []sip.Part {
	count := 0
	for i := range e.Clients {
		if c := &e.Clients[i]; c.Authorised || len(c.Affiliations) > 0 {
			count++
		}
	}
	if count < 2 {
		return nil
	}
	return []sip.Part{outbound.InfoPart(sipbody.Info{Service: e.Policy.Service, MultipleDevices: sipbody.True})}
}
