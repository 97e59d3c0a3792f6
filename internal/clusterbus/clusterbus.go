// Package clusterbus carries the frames between the nodes of a cluster that must not wait for the
// database, or are not worth storing: SIP messages for a connection or a call that another node has, and
// the transactions and digest responses that each node has seen.
//
// Each node keeps one TLS connection, a link, to every address in Store.Nodes, and only writes on it.
// Both ends authenticate with a key from the database. A frame has a Kind, which selects its handler.
// Frames arrive in order or, if the link breaks, not at all: nothing is acknowledged or retransmitted.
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

// Name identifies a node by its host and SIP port. Unlike a store.NodeID, it survives a restart and a
// lost lease, during which the sockets stay open. It is stored, and never 0.
type Name uint32

// Kind selects the handler of a frame. Nodes of different builds share these numbers.
type Kind uint8

// The kinds of frame.
const (
	heartbeat        Kind = iota // keeps an idle link open
	Outbound                     // a SIP message for the receiver to send on one of its flows
	Opened                       // the sender has opened a SIP connection
	Closed                       // the sender has closed a SIP connection
	Inbound                      // a SIP message that the sender received for the receiver
	TransactionOwned             // the sender serves this SIP transaction
	DigestUsed                   // the sender has accepted this digest response
	kinds
)

// Config is the settings of a Bus.
type Config struct {
	Store *store.Store
	// Listen may have an unspecified address. The node then announces the address from which it reaches
	// the database.
	Listen netip.AddrPort
	// Silence is how long a link may be silent before it is closed. It must be less than the lease, so
	// that a node that was paused for that long acts on no frame from before the pause.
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
	dialing map[Name]chan struct{} // wakes the link's maintainLink goroutine
	out     map[Name]*linkWriter
	in      map[Name]*linkReader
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
	b := &Bus{
		config: config, tls: secure, listener: listener, up: func(Name) {}, down: func(Name) {},
		address: netip.AddrPortFrom(host, listener.Addr().(*net.TCPAddr).AddrPort().Port()),
		dialing: map[Name]chan struct{}{}, out: map[Name]*linkWriter{}, in: map[Name]*linkReader{},
	}
	b.ctx, b.cancel = context.WithCancel(context.Background())
	config.Store.FollowAddresses(b.updateNodes)
	return b, nil
}

// Addr is the address at which the others reach this node.
func (b *Bus) Addr() netip.Addr { return b.address.Addr() }

// Announce names the node by its SIP port. plain and secure are the host and port of its Via.
func (b *Bus) Announce(port uint16, plain, secure string) Name {
	b.name = Name(max(1, crc32.ChecksumIEEE(fmt.Append(nil, b.Addr(), " ", port))))
	b.config.Store.SetAddress(store.Address{SIP: plain, SIPS: secure, Mesh: b.address.String(), Name: uint32(b.name)})
	return b.name
}

// Handle sets the handler for a kind of frame. The handler may keep a frame, but must not block.
func (b *Bus) Handle(kind Kind, handler func(from Name, frame []byte)) { b.handlers[kind] = handler }

// OnLink sets two callbacks: up runs when a new link to a node is ready, and down after the last frame
// of a link from a node.
func (b *Bus) OnLink(up, down func(Name)) { b.up, b.down = up, down }

// Start connects to the other nodes, and waits briefly for the links, so that the first requests can be forwarded.
func (b *Bus) Start() {
	b.mu.Lock()
	b.started = true
	b.mu.Unlock()
	b.workers.Go(b.accept)
	b.updateNodes()
	for deadline := time.Now().Add(b.config.Silence / 2); !b.fullyLinked() && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
	}
}

func (b *Bus) fullyLinked() bool {
	b.mu.RLock()
	defer b.mu.RUnlock()
	for name := range b.listed {
		if b.out[name] == nil || b.in[name] == nil {
			return false
		}
	}
	return true
}

// updateNodes reads the live nodes from the store, and dials the new ones. If a node has restarted and
// is listed twice under one name, the later entry counts.
func (b *Bus) updateNodes() {
	b.config.Store.View(func(r store.Reader) {
		b.mu.Lock()
		defer b.mu.Unlock()
		if !b.started || b.ctx.Err() != nil {
			return
		}
		b.listed = map[Name]store.Address{}
		for _, address := range b.config.Store.Nodes(r) {
			if name := Name(address.Name); name != 0 && name != b.name {
				b.listed[name] = address
			}
		}
		for name := range b.listed {
			if b.dialing[name] == nil {
				redial := make(chan struct{}, 1)
				b.dialing[name] = redial
				b.workers.Go(func() { b.maintainLink(name, redial) })
			}
			signal(b.dialing[name])
		}
	})
}

func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// Peer returns the address of another node, if the links in both directions are up.
func (b *Bus) Peer(name Name) (store.Address, bool) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if w := b.out[name]; w != nil && b.in[name] != nil {
		return w.address, true
	}
	return store.Address{}, false
}

// Lives reports whether another node is in the cluster, linked or not.
func (b *Bus) Lives(name Name) bool {
	b.mu.RLock()
	defer b.mu.RUnlock()
	_, listed := b.listed[name]
	return listed
}

// Send queues a frame, and reports whether there is a link for it. It does not block.
func (b *Bus) Send(to Name, kind Kind, frame []byte) bool {
	b.mu.RLock()
	defer b.mu.RUnlock()
	w := b.out[to]
	return w != nil && w.add(kind, frame, true)
}

// Broadcast is Send to every node.
func (b *Bus) Broadcast(kind Kind, frame []byte) { b.broadcast(kind, frame, true) }

// Mention is Broadcast for a frame that may be delayed a few milliseconds, to share a write with others.
func (b *Bus) Mention(kind Kind, frame []byte) { b.broadcast(kind, frame, false) }

func (b *Bus) broadcast(kind Kind, frame []byte, urgent bool) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	for _, w := range b.out {
		w.add(kind, frame, urgent)
	}
}

// Close ends every link.
func (b *Bus) Close() error {
	b.mu.Lock()
	b.cancel()
	b.mu.Unlock()
	err := b.listener.Close()
	b.workers.Wait()
	return err
}
