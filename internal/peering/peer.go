// Package peering describes the other servers that a node works with. A Peer is a partner system,
// or the other half of this system when the GMS and the MC service server run apart. It has SIP
// next hops and an XCAP root, and is authenticated by its source address or its TLS certificate.
// Peers holds them all, tracks the health of each hop, and sends their XCAP requests.
//
// Every address comes from the settings. A request can name a peer by its
// domain, but never say where that peer is.
package peering

import (
	"crypto/tls"
	"crypto/x509"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"mcxd/internal/lib/networks"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/sipstack/sipmsg"
)

// Role is what a peer is to this node.
type Role string

// The roles.
const (
	Partner  Role = "partner"
	GMS      Role = "gms"
	MCServer Role = "mcserver"
)

// Hop is a SIP next hop, such as sip:192.0.2.1:5060;transport=tcp.
type Hop string

// Target returns the hop's address and transport. A Hop from the settings has both.
func (h Hop) Target() sipmsg.Target {
	target, _ := sipmsg.ParseTarget(string(h))
	return target
}

// Secure reports whether the hop is reached by TLS.
func (h Hop) Secure() bool { return h.Target().Transport == "tls" }

// PSI is the identities of one system's servers.
type PSI struct {
	Services [service.Count]ident.URI
	GMS, CMS ident.URI
}

// Peer is one configured server or system. It does not change after the start.
type Peer struct {
	Role   Role
	Domain string // in lower case; this system's own unless it is a Partner
	PSI    PSI
	SIP    Hop
	// GMSHop is set for a partner whose GMS has a SIP address of its own.
	GMSHop Hop
	XCAP   *url.URL // the root, without a final slash; nil for an MCServer
	// Addresses are the networks that its requests come from, if it is not reached by TLS.
	Addresses []netip.Prefix

	// ShareMembers allows member lists to be sent to this partner.
	ShareMembers bool
	// Regroup lets groups of the two systems be regrouped together.
	Regroup bool
}

// String names the peer in logs and refusals.
func (p *Peer) String() string {
	switch p.Role {
	case GMS:
		return "the GMS"
	case MCServer:
		return "the MC service server"
	}
	return "the partner " + p.Domain
}

// Hops lists the peer's SIP next hops.
func (p *Peer) Hops() []Hop {
	if p.GMSHop == "" || p.GMSHop == p.SIP {
		return []Hop{p.SIP}
	}
	return []Hop{p.SIP, p.GMSHop}
}

// HopTo returns the next hop towards one of the peer's identities.
func (p *Peer) HopTo(uri ident.URI) Hop {
	if p.GMSHop != "" && p.isGMS(uri) {
		return p.GMSHop
	}
	return p.SIP
}

func (p *Peer) isGMS(uri ident.URI) bool { return uri == p.PSI.GMS || uri == p.PSI.CMS }

// HasPSI reports whether the URI is that of one of the peer's servers.
func (p *Peer) HasPSI(uri ident.URI) bool {
	return p.Role != MCServer && p.isGMS(uri) || p.Role != GMS && slices.Contains(p.PSI.Services[:], uri)
}

// SpeaksFor reports whether the peer may act in the user's name.
func (p *Peer) SpeaksFor(user ident.User) bool { return user.Domain() == p.Domain }

// Proof is the evidence of a request's sender that the transport provides.
type Proof struct {
	Source      netip.Addr
	Certificate *x509.Certificate // nil unless the sender has one that was verified
}

// ProofOf returns the Proof of a connection or a datagram. state is nil if it is not TLS.
func ProofOf(source netip.Addr, state *tls.ConnectionState) Proof {
	proof := Proof{Source: source.Unmap().WithZone("")}
	if state != nil && len(state.VerifiedChains) > 0 {
		proof.Certificate = state.VerifiedChains[0][0]
	}
	return proof
}

// Admits reports whether a request with that proof comes from the peer. A peer that is reached by
// TLS must present a certificate for its domain: its address is not enough.
func (p *Peer) Admits(proof Proof) bool {
	if p.SIP.Secure() {
		return proof.Certificate != nil && certifies(proof.Certificate, p.Domain)
	}
	return networks.Contains(p.Addresses, proof.Source)
}

// Demand describes what Admits requires, for the text of a refusal.
func (p *Peer) Demand() string {
	if p.SIP.Secure() {
		return p.String() + " must use TLS with a client certificate for " + p.Domain
	}
	return p.String() + " must send from one of its configured addresses"
}

// certifies reports whether the certificate is for the domain. RFC 5922 7 allows no wildcards.
func certifies(certificate *x509.Certificate, domain string) bool {
	is := func(name string) bool { return strings.EqualFold(name, domain) }
	return slices.ContainsFunc(certificate.DNSNames, is) ||
		slices.ContainsFunc(certificate.URIs, func(u *url.URL) bool { return u.Scheme == "sip" && is(u.Opaque) })
}
