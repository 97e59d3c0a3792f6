package peering

import (
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
)

// Peers is all the peers of a node. A nil *Peers has none.
type Peers struct {
	all    []*Peer
	client *http.Client
	log    zerolog.Logger

	// These do not change after NewPeers.
	hops map[hopKey]*Link
	xcap map[*Peer]*Link

	mu     sync.Mutex // guards health, and the state of every Link
	health map[hopKey]*Health
}

type hopKey struct {
	peer *Peer
	hop  Hop
}

// NewPeers returns the set of configured peers. transport carries the HTTP requests to them.
func NewPeers(all []*Peer, transport http.RoundTripper, log zerolog.Logger) *Peers {
	p := &Peers{
		all: all, log: log, hops: map[hopKey]*Link{}, xcap: map[*Peer]*Link{}, health: map[hopKey]*Health{},
		client: &http.Client{
			Transport: rejectStale{transport},
			// A redirect would let a peer choose where we send.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
	}
	for _, peer := range all {
		if peer.XCAP != nil {
			p.xcap[peer] = &Link{peers: p, peer: peer, hop: peer.HopTo(peer.PSI.GMS)}
		}
		for _, hop := range peer.Hops() {
			p.hops[hopKey{peer, hop}] = &Link{peers: p, peer: peer, hop: hop}
			p.health[hopKey{peer, hop}] = &Health{
				Role: peer.Role, Domain: peer.Domain, Hop: hop, State: Unknown, Since: time.Now(),
			}
		}
	}
	return p
}

// All lists the peers in the order of the settings.
func (p *Peers) All() []*Peer {
	if p == nil {
		return nil
	}
	return p.all
}

func (p *Peers) find(matches func(*Peer) bool) *Peer {
	if at := slices.IndexFunc(p.All(), matches); at >= 0 {
		return p.all[at]
	}
	return nil
}

// Partner returns the partner system of a domain, or nil.
func (p *Peers) Partner(domain string) *Peer {
	return p.find(func(peer *Peer) bool { return peer.Role == Partner && peer.Domain == domain })
}

// Own returns this system's GMS or MCServer, or nil if that is not another process.
func (p *Peers) Own(role Role) *Peer {
	return p.find(func(peer *Peer) bool { return peer.Role == role })
}

// Named returns the peer that an identity belongs to, or nil. Any identity in a partner's domain
// belongs to that partner, since some servers assert their user's. It authenticates nothing.
func (p *Peers) Named(uri ident.URI) *Peer {
	return p.find(func(peer *Peer) bool {
		return peer.HasPSI(uri) || peer.Role == Partner && peer.Domain == uri.Domain()
	})
}

// HTTP returns the client for requests to peers. It follows no redirect and has no timeout, so each
// request needs a context.
func (p *Peers) HTTP() *http.Client { return p.client }

// rejectStale turns a response that is marked as stale (RFC 7234 5.5.1) into an error. A node that
// has lost its database sends such responses.
type rejectStale struct{ http.RoundTripper }

func (c rejectStale) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := c.RoundTripper.RoundTrip(request)
	if err == nil && strings.HasPrefix(response.Header.Get("Warning"), "110 ") {
		return nil, errors.Join(errors.New("it says that its answer may be out of date"), response.Body.Close())
	}
	return response, err
}

// ProofIn returns the Proof of an HTTP request.
func ProofIn(r *http.Request) Proof {
	source, _ := netip.ParseAddrPort(r.RemoteAddr) // the zero address is in no network
	return ProofOf(source.Addr(), r.TLS)
}
