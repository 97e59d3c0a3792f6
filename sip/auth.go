package sip

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// Identity is an authenticated public user identity (IMPU). It is stored.
type Identity struct {
	URI ident.URI `cbor:"1,keyasint"`
	// Holder is set when URI is backed only by an access token for Holder. Such an Identity differs from
	// the one that URI's owner has, so it cannot touch the owner's bindings, publications or dialogs.
	Holder ident.URI `cbor:"2,keyasint,omitempty"`
	// Server is set for a configured peer, which is never a user, whatever its URI.
	Server bool `cbor:"3,keyasint,omitempty"`
}

func (id Identity) String() string {
	if id.Holder == "" {
		return string(id.URI)
	}
	return string(id.URI) + " as " + string(id.Holder)
}

// account returns the URI against which the identity's limits are counted.
func (id Identity) account() ident.URI { return cmp.Or(id.Holder, id.URI) }

// Bearer is what an access token proves.
type Bearer struct {
	URIs []ident.URI
	// Unlimited says that the token grants everything that a password of those identities would. Any
	// other token yields an Identity with a Holder.
	Unlimited bool
}

// Application is the service behind the SIP server. It validates access tokens and is notified of registrations.
type Application interface {
	// Bearer reads the request's access token. It returns the zero value if there
	// is none, and a *Refusal if the token is not valid.
	Bearer(*Request) (Bearer, error)
	// Taken reports whether uri is, or is bound to, a user other than the
	// bearer of a token for those identities.
	Taken(r store.Reader, uri ident.URI, bearer []ident.URI) bool
	// Registering reads an authenticated REGISTER. The function that it returns is called, in the
	// registrar's transaction, for each binding that the request creates or refreshes, and may return
	// bodies for the 200.
	Registering(*Request) (func(*store.Tx, Registration) ([]Part, error), error)
	// Unregistered is called in the transaction that removes a device's last binding, for each identity
	// of its implicit registration set. last says that the identity has no other device.
	Unregistered(tx *store.Tx, ended Endpoint, last bool)
}

// SetApplication installs the application. Without one, no token is accepted.
func (s *Server) SetApplication(app Application) { s.app = app }

type noApplication struct{}

func (noApplication) Bearer(*Request) (Bearer, error)                 { return Bearer{}, nil }
func (noApplication) Taken(store.Reader, ident.URI, []ident.URI) bool { return false }
func (noApplication) Unregistered(*store.Tx, Endpoint, bool)          {}
func (noApplication) Registering(*Request) (func(*store.Tx, Registration) ([]Part, error), error) {
	return func(*store.Tx, Registration) ([]Part, error) { return nil, nil }, nil
}

// authenticate finds the sender of a request other than REGISTER.
func (s *Server) authenticate(r *Request) error {
	if r.senderUnconfirmed {
		return nil
	}
	if r.forwarded != nil && r.forwarded.Sender.URI != "" {
		r.sender = r.forwarded.Sender
		return nil
	}
	if isPeer, err := s.authenticatePeer(r); isPeer || err != nil {
		return err
	}
	if asserted, err := s.asserted(r); err != nil || len(asserted) > 0 {
		if err == nil {
			s.store.View(func(st store.Reader) { r.sender = s.registrar.preferred(st, s.Associated(st, asserted...)) })
		}
		return err
	}
	claims, err := r.claimedIdentities()
	if err != nil {
		return err
	}
	return s.verifyIdentity(r, claims)
}

// claimedIdentities lists the identities that the sender claims, the preferred one first.
func (r *Request) claimedIdentities() (claims []ident.URI, err error) {
	for _, value := range r.List("P-Preferred-Identity") {
		address, _ := sipmsg.ParseAddress(value)
		if uri, err := ident.ParseURI(strings.Clone(address.URI)); err == nil && len(claims) < 2 {
			claims = append(claims, uri)
		}
	}
	switch from, err := identityIn("From", r.from); {
	case err != nil && len(claims) == 0:
		return nil, err
	case err == nil && !slices.Contains(claims, from):
		claims = append(claims, from)
	}
	return claims, nil
}

// asserted returns the identities that a trusted peer asserts (RFC 3325).
func (s *Server) asserted(r *Request) ([]ident.URI, error) {
	if !s.transport.Trusts(r.flow) {
		return nil, nil
	}
	var uris []ident.URI
	for _, value := range r.List("P-Asserted-Identity") {
		address, err := sipmsg.ParseAddress(value)
		if err != nil {
			return nil, Refuse(400, "the P-Asserted-Identity header: %v", err)
		}
		scheme, _, _ := strings.Cut(strings.ToLower(address.URI), ":")
		if scheme != "sip" && scheme != "sips" && scheme != "tel" || len(uris) == maxAssociated {
			continue // RFC 5876 4.5
		}
		uri, err := identityIn("P-Asserted-Identity", address)
		if err != nil {
			return nil, err
		}
		uris = append(uris, uri)
	}
	return uris, nil
}

// verifyIdentity finds which of the claimed identities the sender can prove: by a registration on its
// flow, by digest, or by an access token.
func (s *Server) verifyIdentity(r *Request, claims []ident.URI) error {
	if id, ok := s.registrar.onFlow(claims, r.origin()); ok {
		r.sender = id
		return nil
	}
	uri, digestErr := s.digestAuth.verify(r, claims)
	if uri != "" {
		r.sender = Identity{URI: uri}
		return nil
	}
	if digestErr != nil {
		return digestErr
	}
	bearer, err := s.app.Bearer(r)
	switch {
	case err != nil:
		return err
	case len(bearer.URIs) > 0:
		return s.verifyToken(r, claims, bearer)
	case r.Header("P-Asserted-Identity") != "":
		return s.digestAuth.challenge(r,
			"P-Asserted-Identity is believed only from a --trust address: register, or use digest or an access token")
	}
	challenge := s.digestAuth.challenge(r, "register, or use digest or an access token")
	challenge.routine = r.msg.Method == "REGISTER"
	return challenge
}

// verifyToken accepts a token for its own identities, and for an IMPU that belongs to nobody else, since
// a client's IMPU need not equal its MC service ID.
func (s *Server) verifyToken(r *Request, claims []ident.URI, bearer Bearer) error {
	for _, claim := range claims {
		if slices.Contains(bearer.URIs, claim) {
			if r.sender = (Identity{URI: claim}); !bearer.Unlimited {
				r.sender.Holder = claim
			}
			return nil
		}
	}
	id := Identity{URI: claims[0], Holder: bearer.URIs[0]}
	if s.digestAuth.hasPassword(id.URI) {
		return s.digestAuth.challenge(r,
			"the access token is for "+string(id.Holder)+": "+string(id.URI)+" needs its own credentials")
	}
	taken := slices.Contains(s.config.Own, id.URI)
	s.store.View(func(st store.Reader) {
		taken = taken || s.app.Taken(st, id.URI, bearer.URIs) || s.registrar.heldByOther(st, id)
	})
	if taken {
		refusal := Refuse(403, "the access token is for %s, and cannot claim the SIP identity %s", id.Holder, id.URI)
		refusal.Rule = "identity"
		return refusal
	}
	r.sender = id
	return nil
}

// origin identifies where a request came from: its flow, and each Via hop before that. Without the hops,
// users who share a proxy could impersonate each other.
func (r *Request) origin() string {
	return originOf(r.flow, r.vias[1:])
}

func originOf(flow transport.Flow, earlierHops []string) string {
	key := flow.Remote.AppendTo(make([]byte, 0, 64))
	key = strconv.AppendUint(append(key, '#'), flow.Conn, 36)
	for _, value := range earlierHops {
		host, port := sourceOf(value)
		key = strconv.AppendQuote(append(key, ' '), host+":"+port)
	}
	return string(key)
}

// sourceOf returns where the hop of a Via sent from, as the next hop saw it.
func sourceOf(hop string) (host, port string) {
	via, _ := sipmsg.ParseVia(hop)
	host, port = via.SentBy.Host, strconv.Itoa(int(via.SentBy.Port))
	// The last value counts, since a proxy appends its parameters after any that the sender wrote.
	for param := range sipmsg.Split(string(via.Params), ';') {
		switch name, value, _ := strings.Cut(strings.ToLower(param), "="); {
		case name == "received":
			host = value
		case name == "rport" && value != "":
			port = value
		}
	}
	return host, port
}

// everyHopTrusted reports whether a trusted address wrote the request, and only such have relayed it.
func (r *Request) everyHopTrusted() bool {
	trusts := r.server.transport.Trusts
	return trusts(r.flow) && !slices.ContainsFunc(r.vias[1:], func(hop string) bool {
		host, _ := sourceOf(hop)
		addr, err := netip.ParseAddr(strings.Trim(host, "[]"))
		return err != nil || !trusts(transport.Flow{Remote: netip.AddrPortFrom(addr, 0)})
	})
}
