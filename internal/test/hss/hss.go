// Package hss is a scripted HSS for tests with a real S-CSCF. It answers the Cx
// requests of registration (TS 29.228, TS 29.229) over TCP on loopback, for a fixed
// list of subscribers who authenticate by SIP Digest.
package hss

import (
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
)

// Realm is the home network's domain, its Diameter realm and its digest realm.
const Realm = "ims.example"

const (
	success           = 2001 // RFC 6733 7.1.2
	errorUserUnknown  = 5001 // TS 29.229 6.2.2.1
	noStateMaintained = 1    // RFC 6733 8.11
)

// Server is a running HSS.
type Server struct {
	Addr netip.AddrPort // its IP address is also its Diameter identity

	t           testing.TB
	subscribers []Subscriber
}

// Start runs an HSS until the test ends. A request that it does not know fails the test.
func Start(t testing.TB, subscribers ...Subscriber) *Server {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := &Server{Addr: netip.MustParseAddrPort(listener.Addr().String()), t: t, subscribers: subscribers}
	var running sync.WaitGroup
	running.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			context.AfterFunc(t.Context(), func() { _ = conn.Close() })
			running.Go(func() { s.serve(conn) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		running.Wait()
	})
	return s
}

func (s *Server) serve(conn net.Conn) {
	for {
		r, err := readRequest(conn)
		if err == nil {
			_, err = conn.Write(r.answer(s.handle(r)))
		}
		if errors.Is(err, errMalformed) {
			s.t.Errorf("the HSS got a %v", err)
		}
		if err != nil {
			return
		}
	}
}

func (s *Server) handle(r *request) (body avps) {
	if id, ok := r.values[sessionID]; ok { // it must come first (RFC 6733 8.8)
		body = body.text(sessionID, id)
	}
	body = body.text(originHost, s.Addr.Addr().String()).text(originRealm, Realm)
	cx := avps{}.number(vendorID, vendor3GPP).number(authApplicationID, applicationCx)
	switch r.command() {
	case capabilitiesExchange:
		ipv4 := append([]byte{0, 1}, s.Addr.Addr().AsSlice()...)
		return body.number(resultCode, success).add(hostIPAddress, ipv4).number(vendorID, 0).text(productName, "hss").
			number(supportedVendorID, vendor3GPP).add(vendorSpecificApplicationID, cx)
	case deviceWatchdog, disconnectPeer:
		return body.number(resultCode, success)
	case multimediaAuth, serverAssignment:
		return s.handleCx(r, body.add(vendorSpecificApplicationID, cx).number(authSessionState, noStateMaintained))
	}
	s.t.Errorf("the HSS got the unknown command %d", r.command())
	return body
}

func (s *Server) handleCx(r *request, body avps) avps {
	impu := r.values[publicIdentity]
	i := slices.IndexFunc(s.subscribers, func(u Subscriber) bool { return slices.Contains(u.Identities(), impu) })
	if i < 0 {
		return body.add(experimentalResult,
			avps{}.number(vendorID, vendor3GPP).number(experimentalResultCode, errorUserUnknown))
	}
	user := s.subscribers[i]
	body = body.number(resultCode, success).text(userName, user.PrivateIdentity())
	if r.command() == multimediaAuth {
		ha1 := md5.Sum([]byte(user.PrivateIdentity() + ":" + Realm + ":" + user.Password))
		digest := avps{}.text(digestRealm, Realm).text(digestQoP, "auth").text(digestHA1, fmt.Sprintf("%x", ha1))
		return body.text(publicIdentity, impu).number(sipNumberAuthItems, 1).
			add(sipAuthDataItem, avps{}.text(sipAuthenticationScheme, "SIP Digest").add(sipDigestAuthenticate, digest))
	}
	var profile strings.Builder
	if err := userProfile.Execute(&profile, user); err != nil {
		s.t.Error(err)
	}
	return body.text(userData, profile.String())
}
