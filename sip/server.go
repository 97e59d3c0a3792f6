package sip

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/auth/digestauth"
	"mcxd/internal/clusterbus"
	"mcxd/internal/lib/admission"
	"mcxd/internal/mc/ident"
	"mcxd/internal/peering"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/sipobserver"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// Config is the settings of a Server.
type Config struct {
	// Domain is the digest realm, and the host in Warning headers.
	Domain string
	// Listen is host:port for UDP and TCP, and ListenTLS for TLS if not empty.
	Listen, ListenTLS    string
	ServerTLS, ClientTLS *tls.Config
	// Advertise is the host or host:port for our Via and Contact, if that is
	// not the address that listens.
	Advertise string
	// Trusted are the peers whose P-Asserted-Identity is believed.
	Trusted []netip.Prefix
	// Own are the server's own URIs.
	Own []ident.URI
	// Peers are the configured servers. Each is probed with OPTIONS from Self, which is one of Own.
	Peers *peering.Peers
	Self  ident.URI

	Passwords        map[ident.URI]string
	DigestAlgorithms []string // in order of preference

	// MaxRegistration, unless it is 0, caps the lifetime of every registration.
	MaxRegistration time.Duration
	// RegEvent subscribes to the reg event (RFC 3680) at the S-CSCF of each third-party registration.
	RegEvent bool

	MaxConnections, MaxMessageSize int
	MaxSubscriptions               int // for each identity, or each token holder
	// MaxConnectionsPerAddress bounds each address that is not trusted, unless it is 0.
	MaxConnectionsPerAddress int
	// Files, if not nil, bounds the connections together with those of other listeners.
	Files *admission.Files
	// IdleTimeout closes a connection that has received nothing for this long. 0 means never.
	IdleTimeout time.Duration
	// MaxQueueDelay is how long new requests may have to wait before further
	// ones get 503. It is 300 ms if it is 0.
	MaxQueueDelay time.Duration
	// Emergency, if not nil, reports whether a body marks its request as an emergency, which is served
	// before others. It sees every body before authentication, so it must be quick and must not retain
	// the body.
	Emergency func(body string) bool
	// Accept lists, by method, the media types of the bodies that the application understands, in lower
	// case. Another body gets 415 (RFC 3261 8.2.3). A method that is not listed takes any body.
	Accept map[string][]string
	// Trying sends 100 Trying to a direct client whose request, other than INVITE, has waited for 3.5 s
	// (RFC 4320 4.1). A proxy always gets that response.
	Trying bool

	Log zerolog.Logger
	// Observer, if not nil, receives each message and the status of each final response.
	Observer sipobserver.Observer
	// Mesh (the cluster bus) and Nonces are shared by the nodes of a cluster. Otherwise they are nil.
	Mesh   *clusterbus.Bus
	Nonces *digestauth.Nonces

	t1          time.Duration // RFC 3261's T1, which only tests shorten
	maxBuffered int           // the transport's MaxBuffered, which only tests lower
}

func (c *Config) validate() error {
	switch {
	case c.Domain == "" || c.Listen == "":
		return errors.New("sip: Domain and Listen must be set")
	case c.MaxConnections < 1 || c.MaxMessageSize < 1 || c.MaxSubscriptions < 1 || len(c.DigestAlgorithms) == 0:
		return errors.New("sip: the three limits and DigestAlgorithms must be set")
	case c.ListenTLS != "" && c.ServerTLS == nil:
		return errors.New("sip: ListenTLS needs ServerTLS")
	}
	return nil
}

// Handler serves an authenticated request. It responds, now or later, or it returns an error: a
// *Refusal, or any other error, which becomes a 500 or 503.
type Handler func(*Request) error

// route is the key by which requests are dispatched. Only PUBLISH and SUBSCRIBE have an event.
type route struct{ method, event string }

// Server is a SIP user agent server, registrar, notifier and subscriber.
type Server struct {
	config    Config
	store     *store.Store
	transport *transport.Layer
	app       Application
	routes    map[route]Handler

	normalPriorities atomic.Pointer[[]string]
	storeFaults      zerolog.Logger // sampled, since a full disk or a lost database fails every request

	serverTransactions serverTransactions
	relayed            relayedRequests
	shedder            shedder
	scheduler          scheduler
	clientTransactions clientTransactions
	sessions           sessions
	digestAuth         *digestAuth
	registrar          *registrar
	regEvents          *regEvents // nil unless Config.RegEvent is set
	published          *publicationTable
	notifier           *notifier
	cluster            cluster // the zero value outside a cluster

	nextHops    nextHops
	subscribers sync.Map // a *Subscriber by the tag of its dialog

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	tasksMu sync.RWMutex // orders the start of a task against the end of ctx
	tasks   sync.WaitGroup

	closeOnce func() error
}

// Listen opens the sockets and loads the stored state. Add the handlers, event
// packages and Application, and then call Start.
func Listen(config Config, st *store.Store) (*Server, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	config.t1 = cmp.Or(config.t1, 500*time.Millisecond)
	config.MaxQueueDelay = cmp.Or(config.MaxQueueDelay, defaultQueueDelay)
	s := &Server{config: config, store: st, app: noApplication{}, routes: map[route]Handler{}}
	s.storeFaults = config.Log.Sample(&zerolog.BurstSampler{Burst: 10, Period: time.Minute})
	s.serverTransactions = newServerTransactions(config.t1)
	s.relayed = newRelayedRequests(config.t1)
	s.shedder.refusal = overloadResponse(errOverloaded, config.Domain).Headers
	s.digestAuth = newDigestAuth(&s.config)
	s.scheduler.init(s)
	s.clientTransactions.init(config.t1)
	s.clientTransactions.holdsLease = st.Holds
	s.sessions.init(config.t1)
	s.nextHops = newNextHops(s)
	var errs [3]error
	s.registrar, errs[0] = newRegistrar(s)
	s.published, errs[1] = newPublicationTable(st)
	s.notifier, errs[2] = newNotifier(s)
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	if config.RegEvent {
		s.regEvents = newRegEvents(s)
	}
	if err := s.listen(); err != nil {
		return nil, err
	}
	if config.Mesh != nil {
		s.join(config.Mesh)
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.closeOnce = sync.OnceValue(s.close)
	return s, nil
}

func (s *Server) listen() (err error) {
	c := &s.config
	var advertise sipmsg.HostPort
	if addr, notAddr := netip.ParseAddr(c.Advertise); notAddr == nil {
		advertise.Host = addr.String()
	} else if c.Advertise != "" {
		if advertise, err = sipmsg.ParseHostPort(c.Advertise); err != nil {
			return fmt.Errorf("advertised SIP address: %w", err)
		}
	}
	s.transport, err = transport.Listen(transport.Config{
		Listen: c.Listen, ListenTLS: c.ListenTLS, ServerTLS: c.ServerTLS, ClientTLS: c.ClientTLS,
		Advertise: advertise, Trusted: c.Trusted,
		MaxConnections: c.MaxConnections, MaxMessage: c.MaxMessageSize, Log: c.Log, Observer: c.Observer, Bus: c.Mesh,
		Files: s.config.Files, PerAddress: c.MaxConnectionsPerAddress, Idle: c.IdleTimeout,
		MaxBuffered: cmp.Or(c.maxBuffered, 256<<20),
		Shed:        s.shed, Deliver: s.receive, Unsent: s.onUnsent,
		Drain: s.scheduler.drain, Closed: s.clientTransactions.connectionClosed,
	})
	return err
}

// Handle serves the requests of a method other than REGISTER, OPTIONS, PUBLISH,
// SUBSCRIBE and INVITE.
func (s *Server) Handle(method string, h Handler) { s.routes[route{method: method}] = h }

// Start begins to serve, and resumes the stored subscriptions.
func (s *Server) Start() {
	s.notifier.start()
	s.transport.Start()
	s.regEvents.start()
	s.spawn(s.registrar.capStored)
	s.every(s.config.t1/2, s.sweepStore)
	s.every(s.config.t1/2, s.sweepMemory)
	s.every(s.config.t1/2, s.notifier.reassignOrphans)
	s.every(s.config.t1/ticksInT1, func(now time.Time) { s.clientTransactions.tick(now, s.transport.Send) })
	for _, h := range s.nextHops {
		s.store.FollowLead(h.onLeaderChange)
		s.store.FollowNodes(func(store.NodeID, bool) { s.spawn(h.renew) })
		s.spawn(h.keepAlive)
	}
}

// Addrs returns the address for UDP and TCP, and the one for TLS or the zero value.
func (s *Server) Addrs() (plain, secure netip.AddrPort) {
	return s.transport.Addr(transport.TCP), s.transport.Addr(transport.TLS)
}

// spawn runs a task that Close waits for. After Close it does nothing.
func (s *Server) spawn(task func()) {
	s.tasksMu.RLock()
	defer s.tasksMu.RUnlock()
	if s.ctx.Err() == nil {
		s.tasks.Go(task)
	}
}

// every runs a task now, and then at intervals until Close.
func (s *Server) every(interval time.Duration, task func(now time.Time)) {
	s.spawn(func() {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			task(time.Now())
			select {
			case <-s.ctx.Done():
				return
			case <-ticker.C:
			}
		}
	})
}

// sweepStore removes the bindings, publications and subscriptions that have expired.
func (s *Server) sweepStore(time.Time) {
	now := store.Now()
	err := errors.Join(s.registrar.expiry.Sweep(now), s.published.expiry.Sweep(now), s.notifier.expiry.Sweep(now))
	if err != nil {
		s.storeFaults.Error().Err(err).Msg("expired SIP state could not be removed")
	}
}

// sweepMemory does the periodic work that must not wait for the disk.
func (s *Server) sweepMemory(now time.Time) {
	s.scheduler.tick(now)
	for _, r := range s.scheduler.newlySlow(now.Add(-tryingAfter * s.config.t1)) {
		if s.owesTrying(r) {
			r.trying()
		}
	}
	s.transport.Sweep(2 * s.config.t1)
	s.serverTransactions.sweep()
	s.relayed.Sweep()
	s.sessions.completed.Sweep()
	if s.cluster.bus != nil {
		s.cluster.transactionOwners.Sweep()
		s.cluster.stalls.observe(now)
	}
	s.logShedding(now)
}

// Close serves the requests that are already queued, answers later ones with 503, ends every Session,
// and closes the sockets. Registrations and subscriptions stay in the store.
func (s *Server) Close() error { return s.closeOnce() }

func (s *Server) close() error {
	s.scheduler.close()
	s.sessions.close(4 * s.config.t1)
	s.tasksMu.Lock()
	s.cancel()
	s.tasksMu.Unlock()
	s.notifier.close()
	s.tasks.Wait()
	for _, h := range s.nextHops {
		h.close()
	}
	s.regEvents.close()
	s.clientTransactions.dropAll()
	return s.transport.Close()
}

// Counts returns the size of the server's state, in constant time.
func (s *Server) Counts() sipobserver.Counts {
	counts := sipobserver.Counts{Bindings: int(s.registrar.count.Load()), Connections: s.transport.Connections()}
	s.notifier.mu.Lock()
	counts.Subscriptions, counts.Backlog = len(s.notifier.dialogs), s.notifier.backlog
	s.notifier.mu.Unlock()
	s.scheduler.mu.Lock()
	counts.Waiting = s.scheduler.waiting
	s.scheduler.mu.Unlock()
	return counts
}
