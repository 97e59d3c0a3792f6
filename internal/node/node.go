// Package node wires the parts of mcxd into one running server.
//
// A node is one instance of mcxd: a store, the SIP and HTTP listeners, and the
// GMS, the MC service server or both. Start changes no process-wide setting, so
// one process can run several nodes.
//
// A node starts in steps. Each step builds one component from those of the
// earlier steps, and registers how to stop it. Shutdown has two phases. First
// all listeners stop accepting and finish their requests, concurrently and
// within a timeout. Then the components close in reverse order, the store last.
package node

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"mcxd/gms"
	"mcxd/internal/auth/token"
	"mcxd/internal/config"
	"mcxd/internal/lib/admission"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/mcserver"
	"mcxd/sip"
)

// drainTimeout is below the 10 s after which container runtimes kill a process.
const drainTimeout = 8 * time.Second

// Options is what a node needs besides its settings.
type Options struct {
	Log zerolog.Logger
	// Memory, if set, is the store, and the node writes nothing to its data
	// folder. A later node with the same Memory has the same state and token key.
	Memory *store.Memory
}

// Node is a running server.
type Node struct {
	running  context.Context // ends when the node is asked to stop
	memory   *store.Memory
	config   *config.Config
	log      zerolog.Logger
	store    *store.Store
	verifier *token.Verifier
	routes   router
	sip      *sip.Server
	peers    *peering.Peers
	gms      *gms.Server      // nil in the role mcserver
	mcserver *mcserver.Server // nil in the role gms
	web      []webListener
	files    *admission.Files
	// listening holds the real ports. Each listener's step fills in its own.
	listening Addrs

	certificates    *certificates
	sipTLS, httpTLS tlsSettings

	administration
	monitoring
	logins
	clustering

	starts  []func()
	drains  []func(context.Context) error
	closers []func() error
	failed  chan error

	closeOnce func() error
}

// Addrs are the addresses of a node's listeners. One that is turned off has the zero value.
type Addrs struct {
	SIP, SIPTLS, HTTP, HTTPTLS netip.AddrPort
}

// XCAPRoot returns the XCAP root URI of the plain HTTP listener.
func (a Addrs) XCAPRoot() string { return xcapURL("http", a.HTTP) }

// steps lists the components in the order in which they start.
func (n *Node) steps() []func() error {
	return []func() error{
		n.openStore, // first, so that a second server reports the locked folder rather than a port
		n.openCertificates,
		n.openTokens,
		n.openAccounts,
		n.startMonitoring,
		n.serveProfiles,
		n.setUpPeers,
		n.listenHTTP,
		n.shareFiles,
		n.listenSIP,
		n.startGMS,
		n.startMCServer,
		n.mountHealth,
		n.mountLogin,
		n.mountAPI,
		n.checkDomain,
		n.mountConsole,
		n.serveSIP, // last, once every handler is in place
		n.serveHTTP,
		n.startWork,
	}
}

// Start returns a node that is serving, which the caller must Close. If ctx
// ends, Start stops waiting for a database that is unavailable, and Wait returns.
func Start(ctx context.Context, cfg *config.Config, options Options) (*Node, error) {
	n := newNode(ctx, cfg, options)
	if err := n.start(); err != nil {
		return nil, errors.Join(err, n.stop(drainTimeout))
	}
	n.log.Info().Str("domain", cfg.Domain).Str("xcap_root", n.xcapRoot()).Msg("ready")
	return n, nil
}

// Addrs returns the addresses that the node listens on, with the real port where a setting had 0.
func (n *Node) Addrs() Addrs { return n.listening }

// Key returns the key that signs the node's access tokens.
func (n *Node) Key() *token.Key { return n.verifier.Key() }

// Wait blocks until the context of Start ends or a listener fails, and returns that failure.
func (n *Node) Wait() error {
	select {
	case <-n.running.Done():
		return nil
	case err := <-n.failed:
		return err
	}
}

// Close shuts the node down. Further calls return the result of the first.
func (n *Node) Close() error { return n.closeOnce() }

func newNode(ctx context.Context, cfg *config.Config, options Options) *Node {
	n := &Node{running: ctx, config: cfg, log: options.Log, memory: options.Memory, failed: make(chan error, 1)}
	n.closeOnce = sync.OnceValue(func() error {
		n.log.Info().Msg("shutting down")
		return n.stop(drainTimeout)
	})
	return n
}

func (n *Node) start() error {
	for _, step := range n.steps() {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// onStart defers a component's own work until every table is declared and the node serves.
func (n *Node) onStart(start func()) { n.starts = append(n.starts, start) }

func (n *Node) startWork() error {
	for _, start := range n.starts {
		start()
	}
	return nil
}

// onDrain adds to the first phase of shutdown. drain stops accepting and waits
// for the requests in flight, but no longer than its context lasts.
func (n *Node) onDrain(drain func(context.Context) error) { n.drains = append(n.drains, drain) }

// onClose adds to the second phase, which also follows a start that failed.
func (n *Node) onClose(closer func() error) { n.closers = append(n.closers, closer) }

// fail makes Wait return, because a component cannot continue.
func (n *Node) fail(err error) {
	select {
	case n.failed <- err:
	default:
	}
}

func (n *Node) stop(timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	var draining sync.WaitGroup
	for _, drain := range n.drains {
		draining.Go(func() {
			// A request that is cut off was never acknowledged, so no data is lost.
			if err := drain(ctx); err != nil {
				n.log.Warn().Err(err).Msg("cutting off unfinished requests")
			}
		})
	}
	draining.Wait()
	var err error
	for _, closer := range slices.Backward(n.closers) {
		err = errors.Join(err, closer())
	}
	return err
}
