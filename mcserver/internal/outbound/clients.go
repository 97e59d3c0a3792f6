package outbound

import (
	"cmp"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/tables"
	"mcxd/sip"
)

// Clients sends MESSAGEs to MC clients.
type Clients struct {
	db       *tables.Tables
	sip      *sip.Server
	outbox   *Outbox
	partners *Partners
	log      zerolog.Logger
	queues   queues
}

// NewClients returns a Clients. It sends through partners to the clients of a partner's users.
func NewClients(db *tables.Tables, server *sip.Server, outbox *Outbox, partners *Partners, log zerolog.Logger) *Clients {
	return &Clients{db, server, outbox, partners, log, queues{}}
}

// SendNow sends a MESSAGE to the user that info names, and calls done with the final response.
func (s *Clients) SendNow(to []sip.Endpoint, info sipbody.Info, more []sip.Part, done func(sip.Response, error)) {
	s.sip.Send(sip.Message{
		From: s.db.PSI[info.Service], To: to, Headers: ServiceHeaders(info.Service),
		Parts: append([]sip.Part{InfoPart(info)}, more...),
	}, done)
}

// Send sends a MESSAGE to a client if the transaction commits. what names it in the log.
func (s *Clients) Send(tx *store.Tx, c *model.Client, what string, info sipbody.Info, more ...sip.Part) {
	s.sendAbout(tx, c, cmp.Or(info.CallingGroup, info.AssociatedGroup), what, info, func() []sip.Part { return more })
}

// sendAbout is Send with further parts that are rendered outside the transaction.
func (s *Clients) sendAbout(
	tx *store.Tx, c *model.Client, group ident.Group, what string, info sipbody.Info, more func() []sip.Part,
) {
	if !c.Reachable() {
		return
	}
	key, to := queueKey{info.Service, info.RequestURI, c.ID, group}, []sip.Endpoint{c.Endpoint}
	send := func(done func(answered bool)) {
		s.SendNow(to, info, more(), func(response sip.Response, err error) {
			if done(err == nil); err != nil || response.Status >= 300 {
				s.log.Info().Stringer("service", info.Service).Str("user", string(info.RequestURI)).
					Int("status", response.Status).AnErr("reason", err).Msg(what + " was not taken")
			}
		})
	}
	s.outbox.After(tx, func() {
		if group == "" {
			send(func(bool) {})
		} else {
			s.queues.add(key, send, s.outbox.Add)
		}
	})
}

// SendAlert sends another user's emergency alert to a client (TS 24.379 12.1.3.1).
func (s *Clients) SendAlert(tx *store.Tx, user ident.User, c *model.Client, key model.MemberKey, alert *model.Alert) {
	svc, group, originator := key.Split()
	if user == originator {
		return
	}
	var location []sip.Part
	if alert.Location != "" {
		location = []sip.Part{{Type: svc.Names().LocationType, Body: alert.Location}}
	}
	s.Send(tx, c, "the emergency alert", sipbody.Info{
		Service: svc, RequestURI: ident.URI(user), CallingUser: originator, CallingGroup: group,
		Alert: sipbody.True, Organization: alert.Organization,
	}, location...)
}

// SendRegroup sends the MESSAGE that announces the creation or the removal of a regroup.
func (s *Clients) SendRegroup(tx *store.Tx, c *model.Client, info sipbody.Info, body *sipbody.Regroup) {
	if c.OfPartner {
		s.partners.sendRegroup(tx, info, body)
		return
	}
	s.sendAbout(tx, c, body.ID, "the regroup notice", info, func() []sip.Part {
		return []sip.Part{RegroupPart(info.Service, body)}
	})
}
