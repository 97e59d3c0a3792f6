// Package clusterbus lets the nodes of a cluster tell each other what must not wait
// for the database, or is not worth storing: SIP messages for a connection or a
// call that another node has, and which requests and nonces each has seen.
//
// Each node keeps one TLS connection to every address in Store.Nodes, and only
// writes on it. Both ends prove a key from the database. Frames arrive in order
// or, if the link breaks, not at all: nothing is acknowledged or sent again.
package clusterbus

import (
	"context"
	"crypto/tls"
	"fmt"
	"hash/crc32"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/store"
)

// Name stands for a node's machine and SIP port. Unlike a store.NodeID it
// outlasts a lost lease, as sockets do, and a restart. It is stored, and never 0.
type Name uint32

// Kind says who takes a frame. Nodes of different builds share these numbers.
type Kind uint8

// The kinds of frame.
const (
	beat     Kind = iota // shows that the link lives
	Outbound             // send this on your flow
	Opened               // I have this connection
	Closed               // I have it no longer
	Inbound              // this came on my flow, and is yours
	Taken                // I serve this transaction
	Spent                // this digest response has been used
	kinds
)

// Config is what a Mesh needs.
type Config struct {
	Store *store.Store
	// Listen may have an unspecified address. The others are then told the one that reaches the database.
	Listen netip.AddrPort
	// Silence ends a link. It must be less than the lease, so that a node that
	// was paused for as long acts on nothing that came before.
	Silence time.Duration
	Log     zerolog.Logger
}

// Bus is one node's links. Set its handlers and Announce it, and then call Start.
type Bus struct {
	config   Config
	tls      *tls.Config
	listener net.Listener
	address  netip.AddrPort
	name     Name
	handlers [kinds]func(Name, []byte)
	up, down func(Name)

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu      sync.RWMutex
	started bool
	listed  map[Name]store.Address // the other live nodes
	dialing map[Name]chan struct{} // hurries the goroutine that keeps the link
	out     map[Name]*outlet
	in      map[Name]*inlet
}

// Listen opens the port.
func Listen(config Config) (*Bus, error) {
	secure, err := sharedTLS(config.Store)
	if err != nil {
		return nil, err
	}
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(config.Listen))
	if err != nil {
		return nil, err
	}
	host := config.Listen.Addr()
	if host.IsUnspecified() {
		host = config.Store.LocalAddr()
	}
	m := &Bus{
		config: config, tls: secure, listener: listener, up: func(Name) {}, down: func(Name) {},
		address: netip.AddrPortFrom(host, listener.Addr().(*net.TCPAddr).AddrPort().Port()),
		dialing: map[Name]chan struct{}{}, out: map[Name]*outlet{}, in: map[Name]*inlet{},
	}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	config.Store.FollowAddresses(m.list)
	return m, nil
}

// Addr is the address at which the others reach this node.
func (m *Bus) Addr() netip.Addr { return m.address.Addr() }

// Announce names the node by its SIP port. plain and secure are the host and port of its Via.
func (m *Bus) Announce(port uint16, plain, secure string) Name {
	m.name = Name(max(1, crc32.ChecksumIEEE(fmt.Append(nil, m.Addr(), " ", port))))
	m.config.Store.SetAddress(store.Address{SIP: plain, SIPS: secure, Mesh: m.address.String(), Name: uint32(m.name)})
	return m.name
}

// Handle gives the frames of a kind to a handler, which may keep them but must not block.
func (m *Bus) Handle(kind Kind, handler func(from Name, frame []byte)) { m.handlers[kind] = handler }

// OnLink calls up when a new link to a node takes frames, and down after the last frame of a link from it.
func (m *Bus) OnLink(up, down func(Name)) { m.up, m.down = up, down }

// Start links the node to the others, and gives that a moment, so that its first requests can be passed on.
func (m *Bus) Start() {
	m.mu.Lock()
	m.started = true
	m.mu.Unlock()
	m.workers.Go(m.accept)
	m.list()
	for deadline := time.Now().Add(m.config.Silence / 2); !m.whole() && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
	}
}

func (m *Bus) whole() bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for name := range m.listed {
		if m.out[name] == nil || m.in[name] == nil {
			return false
		}
	}
	return true
}

// list follows the live nodes. Of two runs with one name the later counts.
func (m *Bus) list() {
	m.config.Store.View(func(r store.Reader) {
		m.mu.Lock()
		defer m.mu.Unlock()
		if !m.started || m.ctx.Err() != nil {
			return
		}
		m.listed = map[Name]store.Address{}
		for _, address := range m.config.Store.Nodes(r) {
			if name := Name(address.Name); name != 0 && name != m.name {
				m.listed[name] = address
			}
		}
		for name := range m.listed {
			if m.dialing[name] == nil {
				hurry := make(chan struct{}, 1)
				m.dialing[name] = hurry
				m.workers.Go(func() { m.keep(name, hurry) })
			}
			signal(m.dialing[name])
		}
	})
}

func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// Peer gives the address of another node, if frames go to it and come from it.
func (m *Bus) Peer(name Name) (store.Address, bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if o := m.out[name]; o != nil && m.in[name] != nil {
		return o.address, true
	}
	return store.Address{}, false
}

// Lives reports whether another node is in the cluster, linked or not.
func (m *Bus) Lives(name Name) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	_, listed := m.listed[name]
	return listed
}

// Send queues a frame, and reports whether there is a link for it. It does not block.
func (m *Bus) Send(to Name, kind Kind, frame []byte) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	o := m.out[to]
	return o != nil && o.add(kind, frame, true)
}

// Broadcast is Send to every node.
func (m *Bus) Broadcast(kind Kind, frame []byte) { m.broadcast(kind, frame, true) }

// Mention is Broadcast for a frame that may wait a few milliseconds for others to go with it.
func (m *Bus) Mention(kind Kind, frame []byte) { m.broadcast(kind, frame, false) }

func (m *Bus) broadcast(kind Kind, frame []byte, urgent bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, o := range m.out {
		o.add(kind, frame, urgent)
	}
}

// Close ends every link.
func (m *Bus) Close() error {
	m.mu.Lock()
	m.cancel()
	m.mu.Unlock()
	err := m.listener.Close()
	m.workers.Wait()
	return err
}
