package gms

import (
	"errors"
	"net/http"
	"slices"
	"time"

	"mcxd/gms/internal/access"
	"mcxd/internal/auth/token"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/xml/xmltree"
	"mcxd/sip"
	"mcxd/xcap"
)

// subscriptionParams are the stored parameters of an xcap-diff subscription.
type subscriptionParams struct {
	Who  access.Caller `cbor:"1,keyasint"`
	URIs []string      `cbor:"2,keyasint"`
	Mode xcap.Mode     `cbor:"3,keyasint,omitempty"`
	// Token identifies the access token that authenticated the subscriber, if there was one.
	Token *token.Proof `cbor:"4,keyasint,omitempty"`
}

// ServeSubscriptions serves the xcap-diff event package (TS 24.481 6.3.13) at every PSI. Call it
// before the SIP server starts.
func (s *Server) ServeSubscriptions(sipServer *sip.Server) {
	s.sip = sipServer
	sip.HandleSubscribe(sipServer, sip.EventPackage[subscriptionParams]{
		Event: xcap.Event, ContentType: xcap.DiffType, Admit: s.admit, Watch: s.watcherOf,
	})
}

// watcherOf lets an ordinary user's subscription outlive its token, because clients refresh without
// a body. A subscription that sees other users' documents ends when its token does.
func (s *Server) watcherOf(t *subscriptionParams, wake func()) sip.Watcher {
	if t.Who.Peer != "" {
		peer := s.config.Peers.Named(t.Who.Peer)
		if peer == nil {
			return formerPeer{}
		}
		t.Who = *access.FromPeer(peer, t.Who.Peer)
	}
	w := watcher{s.xcap.Watch(&t.Who, t.URIs, t.Mode, wake)}
	if t.Token == nil || !s.access.ReadsAll(&t.Who) && !s.access.IsKeyServer(&t.Who) {
		return w
	}
	return privilegedWatcher{w, s.config.Verifier, t.Token, time.AfterFunc(time.Until(t.Token.Until()), wake)}
}

// formerPeer ends the subscription of a server that the settings no longer name.
type formerPeer struct{}

func (formerPeer) Next(bool) (sip.Notification, bool) {
	return sip.Notification{End: sip.Rejected, Cause: "the subscriber is no longer a configured peer"}, true
}

func (formerPeer) Close() {}

type watcher struct{ *xcap.Watch[*access.Caller] }

func (w watcher) Next(full bool) (sip.Notification, bool) {
	body := w.Watch.Next(full)
	return sip.Notification{Body: body}, body != ""
}

// privilegedWatcher checks the token before each NOTIFY, and when it expires.
type privilegedWatcher struct {
	watcher
	verifier *token.Verifier
	proof    *token.Proof
	expiry   *time.Timer
}

func (w privilegedWatcher) Next(full bool) (sip.Notification, bool) {
	if err := w.verifier.Recheck(w.proof); err != nil {
		return sip.Notification{End: sip.Rejected, Cause: err.Error() + ": subscribe with a new one"}, true
	}
	return w.watcher.Next(full)
}

func (w privilegedWatcher) Close() {
	w.expiry.Stop()
	w.watcher.Close()
}

// admit parses and authorises a SUBSCRIBE. A refresh keeps whatever it does not repeat: the
// subscriber, the list and the mode.
func (s *Server) admit(r *sip.Request, current *subscriptionParams) (*subscriptionParams, error) {
	var t subscriptionParams
	if current != nil {
		t = *current
	}
	err := s.identify(r, &t, current == nil)
	if err != nil {
		return nil, err
	}
	if mode := r.EventParam("diff-processing"); mode != "" {
		t.Mode = xcap.ParseMode(mode)
	}
	body, listed := r.Part(xcap.ResourceListsType)
	switch {
	case listed:
		if t.URIs, err = s.xcap.ReadList(body); err != nil {
			return nil, refuseList(err)
		}
	case slices.ContainsFunc(r.Parts(), func(p sip.Part) bool { return !isInfo(p) }):
		return nil, sip.Refuse(415, "the list of documents must be %s", xcap.ResourceListsType).
			With("Accept", xcap.ResourceListsType)
	case current == nil:
		return nil, sip.Refuse(415, "the SUBSCRIBE lists no documents: add a body of the type %s",
			xcap.ResourceListsType).With("Accept", xcap.ResourceListsType)
	}
	isNew := func(uri string) bool { return !slices.Contains(current.URIs, uri) }
	if current == nil || slices.ContainsFunc(t.URIs, isNew) {
		return &t, s.checkCredentials(r, &t)
	}
	return &t, nil
}

// refuseList answers 400 only for XML or a URI that does not parse.
func refuseList(err error) error {
	_, badXML := errors.AsType[*xmltree.Error](err)
	if refusal, ok := errors.AsType[*xcap.Error](err); badXML || ok && refusal.Status == http.StatusBadRequest {
		return sip.Refuse(400, "%v", err)
	}
	return sip.Refuse(403, "%v", err)
}

// identify sets the subscriber. It ignores a token in a peer's request, since the peer is
// authenticated as such.
func (s *Server) identify(r *sip.Request, t *subscriptionParams, first bool) error {
	if peer := r.Remote(); first && peer != nil {
		t.Who = *access.FromPeer(peer, r.Sender().URI)
	}
	if t.Who.Peer != "" {
		return nil
	}
	claims, err := s.claimsOf(r)
	if claims != nil {
		t.Who, t.Token = *access.FromClaims(claims), &claims.Proof
	} else if sender := r.Sender(); sender.Holder == "" && t.Token == nil {
		t.Who = *s.assertedCaller([]ident.URI{sender.URI}, "") // at a refresh, another user may have the device
	} else if first {
		t.Who = *access.FromIdentity(sender.URI)
	}
	return err
}

// checkCredentials checks that the subscriber's credentials are still valid. If a token
// authenticated the subscriber, its SIP identity is not enough, because that may depend on the same
// token.
func (s *Server) checkCredentials(r *sip.Request, t *subscriptionParams) error {
	switch {
	case t.Who.Peer != "":
	case t.Token != nil:
		if err := s.config.Verifier.Recheck(t.Token); err != nil {
			return badToken(err.Error() + ": a new list of documents needs a valid one")
		}
	// If the SIP identity was registered with a token, that token's scopes are no longer known.
	case r.Sender().Holder != "" || s.config.RequireToken && !t.Who.Among(s.config.Servers):
		return badToken("the SUBSCRIBE needs an access token in its mcptt-info body")
	}
	return nil
}

func isInfo(part sip.Part) bool {
	return slices.ContainsFunc(service.All[:], func(svc service.ID) bool { return part.Type == svc.Names().InfoType })
}

// claimsOf returns the claims of the request's token, or nil if it has none.
func (s *Server) claimsOf(r *sip.Request) (*token.Claims, error) {
	raw, err := sipbody.AccessToken(r)
	switch {
	case errors.Is(err, sipbody.ErrEncrypted):
		return nil, &sip.Refusal{Status: 403, Warning: "140 unable to decrypt XML content", Cause: err.Error()}
	case err != nil:
		return nil, sip.Refuse(400, "%v", err)
	case raw == "":
		return nil, nil
	}
	claims, err := s.config.Verifier.Verify(raw)
	if errors.Is(err, token.ErrUnavailable) {
		// With Retry-After, a proxy would stop sending us the requests of all users (RFC 3261 21.5.4).
		return nil, &sip.Refusal{Status: 503, Rule: "token", Cause: err.Error()}
	} else if err != nil {
		return nil, badToken(err.Error())
	}
	who := access.FromClaims(claims)
	if !who.Admin && !slices.Contains(slices.Concat(who.Groups[:], who.Configs[:]), true) {
		return nil, badToken(who.NeedsGroupScope().Error())
	}
	return claims, nil
}

func badToken(cause string) error { return &sip.Refusal{Status: 403, Rule: "token", Cause: cause} }
