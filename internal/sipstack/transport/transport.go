// Package transport carries SIP messages over UDP, TCP and TLS (RFC 3261 18).
// It delivers messages in order of arrival and never blocks a sender, and a bad
// message or a peer that stops reading affects no other peer.
//
// A Layer owns the sockets of one server. A Flow is one connection or one UDP source address, and a Path
// is a Flow together with the Contact and the route set of the peer behind it. Ready and Locate turn a
// Path into the Flow for a request, and Send writes to a Flow. Pace holds back the requests that can
// wait. In a cluster, Send passes the data over the cluster bus to the node that has the Flow.
package transport

import (
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"

	"mcxd/internal/clusterbus"
	"mcxd/internal/lib/admission"
	"mcxd/internal/lib/ttl"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/sipobserver"
)

// Protocol is a transport protocol. The values are stored.
type Protocol uint8

// The protocols.
const (
	UDP Protocol = iota
	TCP
	TLS
)

// String returns the name that a Via header uses.
func (p Protocol) String() string { return [...]string{"UDP", "TCP", "TLS"}[p] }

// Flow is a connection, or a UDP source address (RFC 5626 3.3). It is stored.
type Flow struct {
	Protocol Protocol `cbor:"1,keyasint,omitempty"`
	// Node has the socket, in a cluster. 0 is whichever node sends.
	Node   clusterbus.Name `cbor:"4,keyasint,omitempty"`
	Remote netip.AddrPort  `cbor:"2,keyasint"`
	// Conn distinguishes a connection from a later one from the same port, also after a restart.
	Conn uint64 `cbor:"3,keyasint,omitempty"`
	// Local is the address to which a datagram came, if we listen on all. A NAT lets an answer in only
	// from that address (RFC 3581 4).
	Local netip.Addr `cbor:"5,keyasint,omitzero"`
}

// Anywhere returns the flow without our end, since a UDP sender is the same wherever its datagrams arrive.
func (f Flow) Anywhere() Flow {
	f.Node, f.Local = 0, netip.Addr{}
	return f
}

func (f Flow) String() string { return f.Protocol.String() + " " + f.Remote.String() }

// MaxDatagram is the largest message that UDP carries over both IPv4 and IPv6.
const MaxDatagram = 65507

var (
	// ErrGone means that the flow's connection has closed.
	ErrGone = errors.New("the connection has closed")
	// ErrTooLarge is the defect of a message beyond Config.MaxMessage, and the
	// error for one that does not fit a datagram.
	ErrTooLarge = errors.New("the message is too large")
	// ErrCongested means that there is no room to queue a message for now. The connection stays open.
	ErrCongested = errors.New("too much is waiting for the peer to read it")
)

// Config says where to listen, and holds the callbacks of the layer above.
type Config struct {
	Listen    string // for UDP and TCP; port 0 picks one that is free for both
	ListenTLS string // "" for none
	ServerTLS *tls.Config
	ClientTLS *tls.Config // for connections that we open; nil for the system's roots

	// Advertise is the host, and perhaps the port, by which peers reach us.
	// If it is empty, that is the address that listens.
	Advertise sipmsg.HostPort
	// Trusted are the peers whose Contact or Route may direct our requests to other hosts.
	Trusted []netip.Prefix

	MaxConnections, MaxMessage int
	PerAddress                 int              // connections; 0 for no bound
	Files                      *admission.Files // shared with other listeners; nil for no bound
	MaxBuffered                int              // bytes buffered for all connections together
	Idle                       time.Duration    // after which a silent connection is closed; 0 for never
	Log                        zerolog.Logger
	Observer                   sipobserver.Observer // nil for none
	Bus                        *clusterbus.Bus      // nil outside a cluster

	// Shed sees each datagram before it is parsed, and reports whether it has handled it. flooded says
	// that datagrams arrive faster than they are read, so that the kernel will soon drop some.
	Shed func(data []byte, flow Flow, flooded bool) bool
	// Unsent receives a datagram that the kernel refused to send. It must not call Send.
	Unsent func([]byte, error)
	// Deliver is called with each message, in order for each flow. It must not block.
	Deliver func(*sipmsg.Message, Flow)
	// Drain returns once the requests that came on a connection are answered.
	Drain func(Flow)
	// Closed is called when a connection has ended.
	Closed func(Flow)
}

// Layer is the set of sockets of one server.
type Layer struct {
	// Resolver looks up names. It is nil for the system's, and may be set before Start.
	Resolver *net.Resolver

	config      Config
	udp         *net.UDPConn
	batches     *batcher
	lagged      atomic.Pointer[time.Time] // when datagrams last piled up
	flooded     atomic.Bool
	outbox      outbox
	tcp, tls    net.Listener
	addrs       [3]netip.AddrPort // by Protocol
	fixed       [3]string         // what Local returns, if that is the same for every peer
	limiter     admission.ConnLimiter
	budget      budget
	clientTLS   atomic.Pointer[tls.Config]
	warnings    zerolog.Logger // sampled, for events that a peer can repeat at will
	dials       singleflight.Group
	lookups     singleflight.Group
	running     sync.WaitGroup
	node        clusterbus.Name
	remoteConns remoteConns

	refusesTCP    *ttl.Map[Flow, struct{}]                // flows whose peer did not accept a connection from us
	closesOnLarge *ttl.Map[netip.AddrPort, bool]          // hops that close a connection on a large request
	exclusive     *ttl.Map[netip.AddrPort, chan struct{}] // an element for each Exclusive connection
	datagramRates *ttl.Map[netip.AddrPort, *rate.Limiter]
	names         *ttl.Map[hop, []netip.AddrPort] // empty if it did not resolve
	health        *ttl.Map[netip.AddrPort, health]
	locals        *ttl.Map[netip.Addr, netip.Addr] // our address towards a peer
	ownAddrs      *ttl.Map[netip.Addr, bool]

	mu       sync.Mutex
	conns    map[Flow]*conn
	latest   map[connKey]*conn
	lastConn uint64
	closed   bool
}

// Listen opens the sockets. Nothing is read before Start.
func Listen(config Config) (*Layer, error) {
	l := &Layer{config: config, conns: map[Flow]*conn{}, latest: map[connKey]*conn{}, lastConn: rand.Uint64() >> 1}
	l.budget.limit = config.MaxBuffered
	l.clientTLS.Store(config.ClientTLS)
	l.refusesTCP = ttl.NewMap[Flow, struct{}](10*time.Minute, 1<<17)
	l.closesOnLarge = ttl.NewMap[netip.AddrPort, bool](10*time.Minute, 1<<14)
	l.exclusive = ttl.NewMap[netip.AddrPort, chan struct{}](time.Minute, 1<<14)
	l.datagramRates = ttl.NewMap[netip.AddrPort, *rate.Limiter](time.Minute, 1<<14)
	l.names = ttl.NewMap[hop, []netip.AddrPort](30*time.Second, 1<<12)
	l.health = ttl.NewMap[netip.AddrPort, health](10*time.Minute, 1<<14)
	l.ownAddrs = ttl.NewMap[netip.Addr, bool](time.Minute, 1<<12)
	l.locals = ttl.NewMap[netip.Addr, netip.Addr](time.Minute, 1<<16)
	l.limiter = admission.ConnLimiter{
		Limit: config.MaxConnections, PerAddress: config.PerAddress, Trusted: config.Trusted, Files: config.Files,
	}
	l.warnings = config.Log.Sample(&zerolog.BurstSampler{Burst: 10, Period: 10 * time.Second})
	if err := l.listenPair(); err != nil {
		return nil, err
	}
	l.addrs[UDP], l.addrs[TCP] = addrOf(l.udp.LocalAddr()), addrOf(l.tcp.Addr())
	if config.ListenTLS != "" {
		var err error
		if l.tls, err = net.Listen("tcp", config.ListenTLS); err != nil {
			return nil, errors.Join(err, l.udp.Close(), l.tcp.Close())
		}
		l.addrs[TLS] = addrOf(l.tls.Addr())
	}
	l.batches, l.outbox.wake = newBatcher(l.udp), make(chan struct{}, 1)
	for protocol := UDP; protocol <= TLS; protocol++ {
		if config.Advertise.Host != "" || !l.listening(protocol).Addr().IsUnspecified() {
			l.fixed[protocol] = l.Local(Flow{Protocol: protocol})
		}
	}
	if config.Bus != nil {
		l.join(config.Bus)
	}
	return l, nil
}

func (l *Layer) listenPair() error {
	wanted, err := net.ResolveTCPAddr("tcp", l.config.Listen)
	if err != nil {
		return err
	}
	for attempt := 0; ; attempt++ {
		if l.tcp, err = net.ListenTCP("tcp", wanted); err != nil {
			return err
		}
		port := int(addrOf(l.tcp.Addr()).Port())
		l.udp, err = net.ListenUDP("udp", &net.UDPAddr{IP: wanted.IP, Zone: wanted.Zone, Port: port})
		if err == nil {
			// The default buffer overflows at a few thousand requests a second.
			_ = l.udp.SetReadBuffer(4 << 20)
			_ = l.udp.SetWriteBuffer(4 << 20)
			return nil
		}
		_ = l.tcp.Close()
		if wanted.Port != 0 || attempt == 20 || !errors.Is(err, syscall.EADDRINUSE) {
			return err
		}
	}
}

func addrOf(a net.Addr) netip.AddrPort {
	addr, _ := netip.ParseAddrPort(a.String())
	return unmapped(addr)
}

func unmapped(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

// Start begins to read and accept.
func (l *Layer) Start() {
	l.running.Go(l.readDatagrams)
	l.running.Go(l.writeDatagrams)
	l.running.Go(func() { l.accept(l.tcp, TCP) })
	if l.tls != nil {
		l.running.Go(func() { l.accept(l.tls, TLS) })
	}
}

// Addr returns the address that listens for a protocol, or the zero value.
func (l *Layer) Addr(p Protocol) netip.AddrPort { return l.addrs[p] }

// SetClientTLS replaces Config.ClientTLS for the connections that are opened from now on.
func (l *Layer) SetClientTLS(config *tls.Config) { l.clientTLS.Store(config) }

func (l *Layer) tooLarge() error {
	return fmt.Errorf("%w: the limit is %d bytes", ErrTooLarge, l.config.MaxMessage)
}

// recoverPanic must be deferred. It keeps a panic on one peer's input from ending the process.
func (l *Layer) recoverPanic(flow Flow) {
	if fault := recover(); fault != nil {
		l.config.Log.Error().Stringer("source", flow).Interface("panic", fault).Msg("reading a SIP message failed")
	}
}

// Send queues the data, and keeps it until it is written. It never waits for a peer.
func (l *Layer) Send(flow Flow, data []byte) error {
	if l.sendViaOwner(flow, data) {
		return nil
	}
	if flow.Protocol == UDP {
		return l.sendDatagram(flow, data)
	}
	if c := l.find(flow); c != nil {
		l.trace(true, flow, data)
		return c.send(data)
	}
	return ErrGone
}

// Open reports whether the flow is a connection that is still open, on any node.
func (l *Layer) Open(flow Flow) bool {
	if l.onOtherNode(flow) {
		return l.isOpenOnOwner(flow)
	}
	return flow.Protocol != UDP && l.find(flow) != nil
}

func (l *Layer) find(flow Flow) *conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.conns[flow]
}

// Close writes what is queued, for lingerTimeout at most, and closes every socket.
func (l *Layer) Close() error {
	_ = l.udp.SetWriteDeadline(time.Now().Add(lingerTimeout))
	l.closeOutbox()
	err := errors.Join(l.udp.Close(), l.tcp.Close())
	if l.tls != nil {
		err = errors.Join(err, l.tls.Close())
	}
	l.mu.Lock()
	l.closed = true
	for _, c := range l.conns {
		c.interrupt()
	}
	l.mu.Unlock()
	l.running.Wait()
	return err
}
