package outbound

import (
	"context"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// Clients sends MESSAGEs to MC clients, each once. Package delivery retries those that must arrive.
type Clients struct {
	psi    [service.Count]ident.URI
	sip    *sip.Server
	outbox *Outbox
	log    zerolog.Logger
}

// NewClients returns a Clients that sends in the name of each service's PSI.
func NewClients(psi [service.Count]ident.URI, server *sip.Server, outbox *Outbox, log zerolog.Logger) *Clients {
	return &Clients{psi, server, outbox, log}
}

// Send sends a MESSAGE to the user that info names, and calls done with the final response.
func (s *Clients) Send(to []sip.Endpoint, info sipbody.Info, more []sip.Part, done func(sip.Response, error)) {
	s.sip.Send(s.message(to, info, more), done)
}

// SendContext is Send for a MESSAGE that is abandoned when ctx ends.
func (s *Clients) SendContext(
	ctx context.Context, to sip.Endpoint, info sipbody.Info, more []sip.Part, done func(sip.Response, error),
) {
	s.sip.SendContext(ctx, s.message([]sip.Endpoint{to}, info, more), done)
}

func (s *Clients) message(to []sip.Endpoint, info sipbody.Info, more []sip.Part) sip.Message {
	return sip.Message{
		From: s.psi[info.Service], To: to, Headers: ServiceHeaders(info.Service),
		Parts: append([]sip.Part{InfoPart(info)}, more...),
	}
}

// SendAfter sends a MESSAGE if the transaction commits, and logs a failure. what names it in the log.
func (s *Clients) SendAfter(tx *store.Tx, to sip.Endpoint, what string, info sipbody.Info, more ...sip.Part) {
	s.outbox.After(tx, func() {
		s.Send([]sip.Endpoint{to}, info, more, func(response sip.Response, err error) {
			if err != nil || response.Status >= 300 {
				s.log.Info().Stringer("service", info.Service).Str("user", string(info.RequestURI)).
					Int("status", response.Status).AnErr("reason", err).Msg(what + " was not taken")
			}
		})
	})
}
