package node

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	stdlog "log"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/lib/admission"
	"mcxd/internal/lib/coalesce"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/store"
)

const (
	xcapPath = "/xcap-root"

	headerTimeout  = 10 * time.Second // covers the TLS handshake too
	requestTimeout = 2 * time.Minute  // lets 16 MiB through at about 1 Mbit/s
	idleTimeout    = 2 * time.Minute
	maxHeaderBytes = 64 << 10
	maxStreams     = 8           // of an HTTP/2 connection; each may hold a stalled upload
	queueTimeout   = time.Second // how long a request may wait to be admitted
)

type webListener struct {
	net.Listener
	tls *tls.Config // nil for plain HTTP
}

// listenHTTP only binds the ports, so that later steps know the node's URLs.
func (n *Node) listenHTTP() (err error) {
	settings, clients := n.config.HTTP, tls.VerifyClientCertIfGiven
	if settings.TLS.RequireClientCert {
		clients = tls.RequireAndVerifyClientCert
	}
	secure := n.httpTLS.server(clients, "h2", "http/1.1")
	if n.listening.HTTP, err = n.listenWeb("--http", settings.Listen, nil); err != nil {
		return err
	}
	if settings.Advertise == nil && settings.Listen.Addr().IsUnspecified() {
		n.log.Warn().Str("xcap_root", n.xcapRoot()).
			Msg("clients will be told a loopback URL: " +
				"set http.advertise to the URL by which they reach this server")
	}
	if secure != nil {
		n.listening.HTTPTLS, err = n.listenWeb("http.tls.listen", settings.TLS.Listen, secure)
	}
	return err
}

func (n *Node) listenWeb(setting string, address netip.AddrPort, secure *tls.Config) (netip.AddrPort, error) {
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(address))
	if err != nil {
		return netip.AddrPort{}, listenError(setting, address, err)
	}
	n.web = append(n.web, webListener{coalesce.Listener{TCPListener: listener}, secure})
	n.onClose(func() error {
		if err := listener.Close(); !errors.Is(err, net.ErrClosed) {
			return err
		}
		return nil
	})
	return netip.AddrPortFrom(address.Addr(), listener.Addr().(*net.TCPAddr).AddrPort().Port()), nil
}

// ErrInUse is in the error of Start if another socket has one of the ports.
var ErrInUse = errors.New("is in use")

// listenError explains a failure to listen. setting is the flag or key to change.
func listenError(setting string, address netip.AddrPort, err error) error {
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%s %w: stop the program that has it, or choose another port with %s",
			address, ErrInUse, setting)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return fmt.Errorf("%s is not an address of this machine: choose another with %s", address.Addr(), setting)
	case errors.Is(err, syscall.EACCES):
		return fmt.Errorf("this user may not listen on %s: choose a port from 1024 up with %s", address, setting)
	}
	return fmt.Errorf("%s: %w", setting, err)
}

// xcapRoot is the XCAP root URI that is advertised to clients.
func (n *Node) xcapRoot() string {
	if advertised := n.config.HTTP.Advertise; advertised != nil {
		return advertised.String() + xcapPath
	}
	return xcapURL("http", dialable(n.listening.HTTP))
}

func (n *Node) serveHTTP() error {
	var serving sync.WaitGroup
	n.onClose(func() error {
		serving.Wait()
		return nil
	})
	limits, handler := n.config.Limits, n.metrics.Counted(n.limitRequests(n.tracedRoutes()))
	for _, listener := range n.web {
		limiter := &admission.ConnLimiter{
			Limit: limits.HTTPConnections, PerAddress: limits.ConnectionsPerAddress,
			Trusted: n.config.Trust, Files: n.files,
		}
		server := &http.Server{
			Handler:           handler,
			TLSConfig:         listener.tls,
			ReadHeaderTimeout: headerTimeout,
			ReadTimeout:       requestTimeout,
			WriteTimeout:      requestTimeout,
			IdleTimeout:       idleTimeout,
			MaxHeaderBytes:    maxHeaderBytes,
			HTTP2:             &http.HTTP2Config{MaxConcurrentStreams: maxStreams},
			ConnState:         limitConnections(limiter, n.log),
			ConnContext:       coalesce.ConnContext,
			ErrorLog:          stdlog.New(warningWriter{n.log}, "", 0),
		}
		closeUnusedAtShutdown(server)
		n.onDrain(server.Shutdown)
		n.onClose(server.Close)
		serving.Go(func() {
			if err := listener.serve(server); !errors.Is(err, http.ErrServerClosed) {
				n.fail(fmt.Errorf("serving HTTP on %s: %w", listener.Addr(), err))
			}
		})
	}
	return nil
}

func (l webListener) serve(server *http.Server) error {
	if l.tls != nil {
		return server.ServeTLS(l.Listener, "", "")
	}
	return server.Serve(l.Listener)
}

// limitRequests bounds the work of all requests except the health probes and the metrics.
func (n *Node) limitRequests(next http.Handler) http.Handler {
	limits := n.config.Limits
	bodyMemory := max(limits.HTTPBodyMemory, n.config.XCAP.MaxDocumentSize)
	limiter := admission.NewRequestLimiter(limits.HTTPRequests, bodyMemory, queueTimeout)
	// An overloaded node has no time to log every refusal.
	sampled := n.log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Second})
	limiter.Refused = func(r *http.Request, why error) {
		refusallog.New(sampled.Warn()).HTTP(r).Status(http.StatusServiceUnavailable).Refused("overload", why.Error())
	}
	current := n.syncFirst(next)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/healthz", "/readyz", "/metrics":
			next.ServeHTTP(w, r)
		default:
			limiter.Serve(w, r, current)
		}
	})
}

// limitConnections returns a ConnState hook that closes each connection that the limiter refuses.
func limitConnections(limiter *admission.ConnLimiter, log zerolog.Logger) func(net.Conn, http.ConnState) {
	var mu sync.Mutex
	slots := map[net.Conn]*admission.Slot{}
	log = log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Minute})
	return func(conn net.Conn, state http.ConnState) {
		if state == http.StateActive || state == http.StateIdle {
			return
		}
		mu.Lock()
		defer mu.Unlock()
		if state != http.StateNew {
			if slot := slots[conn]; slot != nil {
				slot.Release()
				delete(slots, conn)
			}
			return
		}
		socket := socketOf(conn)
		source, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
		slot, err := limiter.Admit(source.Addr(), func() { socket.Close() })
		if err != nil {
			log.Warn().Err(err).Stringer("source", source).Msg("refusing HTTP connections")
			socket.Close()
			return
		}
		slots[conn] = slot
	}
}

// socketOf returns the connection beneath TLS, which closes at once. Closing a tls.Conn would wait for the peer.
func socketOf(conn net.Conn) net.Conn {
	if secure, ok := conn.(*tls.Conn); ok {
		return secure.NetConn()
	}
	return conn
}

func (n *Node) mountHealth() error {
	n.routes.mount("/healthz", probe(func() error { return nil }))
	n.routes.mount("/readyz", probe(func() error {
		// An empty transaction shares the delay and the fate of the commit under way. A full disk still serves reads.
		if err := n.store.Update(func(*store.Tx) error { return nil }); !errors.Is(err, store.ErrNoRoom) {
			return err
		}
		return nil
	}))
	return nil
}

// probe answers anyone, so it leaves the cause of a failure to the log.
func probe(check func() error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		switch {
		case r.Method != http.MethodGet && r.Method != http.MethodHead:
			w.Header().Set("Allow", "GET, HEAD")
			http.Error(w, "use GET", http.StatusMethodNotAllowed)
		case check() != nil:
			http.Error(w, store.ErrUnavailable.Error(), http.StatusServiceUnavailable)
		default:
			_, _ = io.WriteString(w, "ok\n") // A peer that has gone needs no answer.
		}
	})
}
