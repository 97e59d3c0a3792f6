package gms

import (
	"errors"
	"slices"

	"mcxd/internal/service"
	"mcxd/internal/sipbody"
	"mcxd/sip"
	"mcxd/xcap"
)

// terms are those of a subscription to documents. They are stored.
type terms struct {
	Who  caller    `cbor:"1,keyasint"`
	URIs []string  `cbor:"2,keyasint"`
	Mode xcap.Mode `cbor:"3,keyasint,omitempty"`
}

// ServeSubscriptions serves the xcap-diff event package (TS 24.481 6.3.13) at
// every PSI. Call it before the edge starts.
func (s *Server) ServeSubscriptions(edge *sip.Server) {
	sip.HandleSubscribe(edge, sip.EventPackage[terms]{
		Event: xcap.Event, ContentType: xcap.DiffType, Admit: s.admit,
		Watch: func(t *terms, wake func()) sip.Watcher {
			return watcher{s.xcap.Watch(&t.Who, t.URIs, t.Mode, wake)}
		},
	})
}

type watcher struct{ *xcap.Watch[*caller] }

func (w watcher) Next(full bool) (sip.Notification, bool) {
	body := w.Watch.Next(full)
	return sip.Notification{Body: body}, body != ""
}

// admit reads a SUBSCRIBE. A refresh keeps whatever it does not repeat: the
// subscriber, the list and the mode.
func (s *Server) admit(r *sip.Request, current *terms) (*terms, error) {
	var t terms
	if current != nil {
		t = *current
	}
	who, err := s.subscriber(r, current)
	if err != nil {
		return nil, err
	}
	t.Who = *who
	if mode := r.EventParam("diff-processing"); mode != "" {
		t.Mode = xcap.ParseMode(mode)
	}
	body, listed := r.Part(xcap.ResourceListsType)
	switch {
	case listed:
		if t.URIs, err = s.xcap.ReadList(body); err != nil {
			return nil, sip.Refuse(400, "%v", err)
		}
	case slices.ContainsFunc(r.Parts(), func(p sip.Part) bool { return !isInfo(p) }):
		return nil, sip.Refuse(415, "the list of documents must be %s", xcap.ResourceListsType).With("Accept", xcap.ResourceListsType)
	case current == nil:
		return nil, sip.Refuse(400, "the SUBSCRIBE lists no documents: add a body of the type %s", xcap.ResourceListsType)
	}
	return &t, nil
}

func isInfo(part sip.Part) bool {
	return slices.ContainsFunc(service.All[:], func(svc service.ID) bool { return part.Type == svc.Names().InfoType })
}

// subscriber is the bearer of the request's token, or else its SIP identity.
func (s *Server) subscriber(r *sip.Request, current *terms) (*caller, error) {
	raw, err := sipbody.AccessToken(r)
	switch {
	case errors.Is(err, sipbody.ErrEncrypted):
		return nil, &sip.Refusal{Status: 403, Warning: "140 unable to decrypt XML content", Cause: err.Error()}
	case err != nil:
		return nil, sip.Refuse(400, "%v", err)
	case raw != "":
		claims, err := s.config.Verifier.Verify(raw)
		if err != nil {
			return nil, badToken(err.Error())
		}
		who := bearerOf(claims)
		if !who.Admin && !slices.Contains(slices.Concat(who.Groups[:], who.Configs[:]), true) {
			return nil, badToken(needsGroupScope(who).Error())
		}
		return who, nil
	case current != nil:
		return &current.Who, nil
	}
	// The scopes of the token behind a held identity are not known any more.
	sender := r.Sender()
	who := identified(sender.URI)
	if sender.Holder != "" || s.config.RequireToken && !who.among(s.config.Servers) {
		return nil, badToken("the SUBSCRIBE needs an access token in its mcptt-info body")
	}
	return who, nil
}

func badToken(cause string) error { return &sip.Refusal{Status: 403, Rule: "token", Cause: cause} }
