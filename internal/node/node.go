// Package node wires the parts of mcxd into one running server.
//
// A node starts in steps. Each step builds one component from what the earlier
// ones left in the node, and says how it ends. Shutdown has two phases: first
// every listener stops accepting and finishes its requests, all at once and
// within a bound; then the components close in reverse order, the store last.
package node

import (
	"context"
	"errors"
	"io"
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
	Log     zerolog.Logger
	Banner  io.Writer
	Command string // how a shell starts mcxd, for the commands in the banner
}

type node struct {
	running  context.Context // ends when the node is told to stop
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
	listening addresses

	administration
	monitoring
	logins
	clustering

	starts  []func()
	drains  []func(context.Context) error
	closers []func() error
	failed  chan error
}

// addresses are not valid where nothing listens.
type addresses struct {
	sip, sipTLS, http, httpTLS netip.AddrPort
}

// steps lists the components in the order in which they start.
func (n *node) steps() []func() error {
	return []func() error{
		n.governMemory,
		n.openStore, // first, so that a second server is told of the folder and not of a port
		n.openTokens,
		n.openAccounts,
		n.startMonitoring,
		n.serveProfiles,
		n.findPeers,
		n.listenHTTP,
		n.shareFiles,
		n.listenSIP,
		n.startGMS,
		n.startMCServer,
		n.mountHealth,
		n.mountLogin,
		n.mountAPI,
		n.mountConsole,
		n.serveSIP, // last, once every handler is in place
		n.serveHTTP,
		n.startWork,
	}
}

// Run serves until the context ends or a listener fails, and then shuts down.
func Run(ctx context.Context, cfg *config.Config, options Options) error {
	n := newNode(cfg, options.Log)
	n.running = ctx
	err := n.start(n.steps())
	if err == nil {
		_, err = io.WriteString(options.Banner, banner(cfg, n.listening, options.Command))
	}
	if err == nil {
		n.log.Info().Str("domain", cfg.Domain).Str("xcap_root", n.xcapRoot()).Msg("ready")
		select {
		case <-ctx.Done():
		case err = <-n.failed:
		}
		n.log.Info().Msg("shutting down")
	}
	return errors.Join(err, n.stop(drainTimeout))
}

func newNode(cfg *config.Config, log zerolog.Logger) *node {
	return &node{running: context.Background(), config: cfg, log: log, failed: make(chan error, 1)}
}

func (n *node) start(steps []func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// onStart defers a component's own work until every table is declared and the node serves.
func (n *node) onStart(start func()) { n.starts = append(n.starts, start) }

func (n *node) startWork() error {
	for _, start := range n.starts {
		start()
	}
	return nil
}

// onDrain adds to the first phase of shutdown. drain stops accepting and waits
// for the requests in flight, but no longer than its context lasts.
func (n *node) onDrain(drain func(context.Context) error) { n.drains = append(n.drains, drain) }

// onClose adds to the second phase, which also follows a start that failed.
func (n *node) onClose(closer func() error) { n.closers = append(n.closers, closer) }

// fail shuts the node down because a component cannot go on.
func (n *node) fail(err error) {
	select {
	case n.failed <- err:
	default:
	}
}

func (n *node) stop(patience time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var draining sync.WaitGroup
	for _, drain := range n.drains {
		draining.Go(func() {
			// What is cut off was never acknowledged, so nothing is lost.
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
