package sip

import (
	"hash/maphash"
	"slices"
	"strings"
	"time"

	"mcxd/internal/lib/ttl"
	"mcxd/internal/sipstack/sipmsg"
)

// supportedOptions are the option tags that Require may list. "pref" asks only that the registrar keep a
// Contact's feature tags (RFC 3840 6).
var supportedOptions = []string{"path", "outbound", "timer", "pref"}

func supported(option string) bool { return slices.Contains(supportedOptions, strings.ToLower(option)) }

// inspect checks the headers and the body of a request whose method is served, in the order of RFC 3261
// 8.2.2 and 8.2.3.
func (s *Server) inspect(r *Request) error {
	if uri := r.msg.URI; !sipmsg.IsSIP(uri) && sipmsg.Scheme(uri) != "tel" {
		return Refuse(416, "the Request-URI must be a sip:, sips: or tel: URI")
	}
	if s.relayed.isMerged(r) {
		return Refuse(482, "this %s has already come by another way", r.msg.Method)
	}
	if unknown := slices.DeleteFunc(r.List("Require"), supported); len(unknown) > 0 {
		return Refuse(420, "an extension in Require is not supported").With("Unsupported", strings.Join(unknown, ", "))
	}
	if err := r.readBody(); err != nil {
		return err
	}
	return s.checkMediaTypes(r)
}

// checkMediaTypes refuses a body that the application does not understand, unless it is marked optional.
// RFC 5621 8.1 would do so for each part. But MC clients add parts, such as key material, without marking
// them, so a part beside one that we understand is refused only if it is marked required.
func (s *Server) checkMediaTypes(r *Request) error {
	types, listed := s.config.Accept[r.msg.Method]
	understood := func(p Part) bool { return slices.Contains(types, p.Type) }
	if !listed || !slices.ContainsFunc(r.parts, func(p Part) bool { return !understood(p) }) {
		return nil
	}
	anyUnderstood := slices.ContainsFunc(r.parts, understood)
	for i, handling := range r.msg.Handlings() {
		part := r.parts[i]
		if !understood(part) && (handling == sipmsg.Required || handling != sipmsg.Optional && !anyUnderstood) {
			refusal := Refuse(415, "a body of the type %.80q is not understood in %s", part.Type, r.msg.Method)
			refusal.Headers = []Header{acceptHeader(types)}
			return refusal
		}
	}
	return nil
}

func acceptHeader(types []string) Header {
	return Header{Name: "Accept", Value: strings.Join(append(slices.Clip(types), "multipart/mixed"), ", ")}
}

// maxRelayedRequests bounds relayedRequests. Beyond it the oldest are forgotten.
const maxRelayedRequests = 1 << 18

// relayedRequests detects a request that a proxy has forked, so that it arrives twice (RFC 3261 8.2.2.2).
// It maps what the copies have in common to a hash of the first copy's topmost Via.
//
// The copies must also share their sender's own Via, since some clients repeat a CSeq in a new request.
// sessions.begin does this for INVITE.
type relayedRequests struct {
	*ttl.Map[serverTransactionKey, uint64]
}

func newRelayedRequests(t1 time.Duration) relayedRequests {
	return relayedRequests{ttl.NewMap[serverTransactionKey, uint64](64*t1, maxRelayedRequests)}
}

// relayedKeyOf reports false for a request that no proxy can have forked.
func relayedKeyOf(r *Request) (key serverTransactionKey, ok bool) {
	if len(r.vias) < 2 || r.msg.Method == "INVITE" || r.callID == "" || r.to.Params.Has("tag") {
		return key, false
	}
	// Each proxy may add parameters to the sender's Via.
	own, _ := sipmsg.ParseVia(r.vias[len(r.vias)-1])
	copied := struct {
		branch, fromTag, callID, method string
		cseq                            uint32
	}{own.Params.Get("branch"), r.from.Params.Get("tag"), r.callID, r.msg.Method, r.cseq}
	for i, seed := range serverKeySeeds {
		key[i] = maphash.Comparable(seed, copied)
	}
	return key, true
}

// isMerged records the request, and reports whether another copy came first.
func (rr relayedRequests) isMerged(r *Request) bool {
	key, ok := relayedKeyOf(r)
	if !ok {
		return false
	}
	via := maphash.String(serverKeySeeds[0], r.vias[0]) | 1
	first, known := rr.Add(key, via)
	if known && first == 0 {
		rr.Replace(key, via)
	}
	return known && first != 0 && first != via
}

// forget lets a proxy try again by another way after our 5xx (RFC 3263 4.3).
func (rr relayedRequests) forget(r *Request) {
	if key, ok := relayedKeyOf(r); ok {
		rr.Replace(key, 0)
	}
}
