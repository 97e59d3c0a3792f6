package node

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"sync"
	"time"

	"mcxd/internal/config"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/peering"
	"mcxd/internal/store"
)

const peerConnections = 32

// setUpPeers builds the HTTP client for peers, with the same certificate and roots as SIP over TLS.
func (n *Node) setUpPeers() error {
	dialer := &net.Dialer{Timeout: 5 * time.Second}
	// A peer may authenticate us by our SIP listening address.
	if listen := n.config.SIP.Listen.Addr(); !listen.IsUnspecified() {
		dialer.LocalAddr = &net.TCPAddr{IP: listen.AsSlice(), Zone: listen.Zone()}
	}
	web := &http.Transport{
		DialContext: dialer.DialContext, DisableCompression: true,
		DialTLSContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			return (&tls.Dialer{NetDialer: dialer, Config: n.sipTLS.client()}).DialContext(ctx, network, address)
		},
		MaxConnsPerHost: peerConnections, MaxIdleConnsPerHost: peerConnections, IdleConnTimeout: idleTimeout / 2,
	}
	n.certificates.onReload(web.CloseIdleConnections)
	n.onClose(func() error {
		web.CloseIdleConnections()
		return nil
	})
	n.peers = peering.NewPeers(n.config.Peers(), leaseGuard{n.store, n.traced(web)}, n.log)
	n.probeXCAP()
	return nil
}

// probeXCAP checks the peers' XCAP servers while the node serves.
func (n *Node) probeXCAP() {
	ctx, cancel := context.WithCancel(context.Background())
	var probing sync.WaitGroup
	n.onStart(func() { probing.Go(func() { n.peers.ProbeXCAP(ctx, n.self()) }) })
	n.onClose(func() error {
		cancel()
		probing.Wait()
		return nil
	})
}

// leaseGuard refuses to send a request once its node has lost its lease, as after a long pause.
type leaseGuard struct {
	store *store.Store
	next  http.RoundTripper
}

func (g leaseGuard) RoundTrip(r *http.Request) (*http.Response, error) {
	if owner := store.OwnerOf(r.Context()); owner == "" || g.store.Holds(owner) {
		return g.next.RoundTrip(r)
	}
	if r.Body != nil {
		r.Body.Close()
	}
	return nil, errors.New("this node has lost its lease, and another carries on")
}

// self is the identity by which peers know this process.
func (n *Node) self() ident.URI {
	if n.config.Role == config.RoleGMS {
		return n.config.SIP.PSI.GMS
	}
	return n.config.SIP.PSI.Services[service.MCPTT]
}
