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
	heartbeat        Kind = iota // shows that the link lives
	Outbound                     // send this on your flow
	Opened                       // I have this connection
	Closed                       // I have it no longer
	Inbound                      // this came on my flow, and is yours
	TransactionOwned             // I serve this transaction
	DigestUsed                   // this digest response has been used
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

// Handle gives the frames of a kind to a handler, which may keep them but must not block.
func (b *Bus) Handle(kind Kind, handler func(from Name, frame []byte)) { b.handlers[kind] = handler }

// OnLink calls up when a new link to a node takes frames, and down after the last frame of a link from it.
func (b *Bus) OnLink(up, down func(Name)) { b.up, b.down = up, down }

// Start links the node to the others, and gives that a moment, so that its first requests can be passed on.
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

// updateNodes follows the live nodes. Of two runs with one name the later counts.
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

// Peer gives the address of another node, if frames go to it and come from it.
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

// Mention is Broadcast for a frame that may wait a few milliseconds for others to go with it.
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
