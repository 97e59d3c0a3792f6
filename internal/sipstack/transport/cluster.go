package transport

import (
	"maps"
	"net/netip"
	"slices"
	"sync"

	"mcxd/internal/clusterbus"
	"mcxd/internal/store"
)

// remoteConns lists the open connections of the other nodes. A node sends on another's flow over the
// cluster bus, since only that node has the connection or the NAT binding. Each node announces its
// connections, and the others treat them as closed as soon as the link to it is lost.
type remoteConns struct {
	mu   sync.Mutex
	open map[clusterbus.Name]map[Flow]struct{}
}

// flowFrame is the content of every cluster bus frame about a flow.
type flowFrame struct {
	Flow Flow   `cbor:"1,keyasint"`
	Data []byte `cbor:"2,keyasint,omitempty"`
}

func (p flowFrame) encode() []byte {
	frame, _ := store.Encode(&p) // it has nothing that cannot be encoded
	return frame
}

func (l *Layer) join(bus *clusterbus.Bus) {
	via := func(p Protocol) string {
		if l.fixed[p] != "" {
			return l.fixed[p]
		}
		return netip.AddrPortFrom(bus.Addr(), l.listening(p).Port()).String()
	}
	l.node = bus.Announce(l.Addr(UDP).Port(), via(UDP), via(TLS))
	l.remoteConns.open = map[clusterbus.Name]map[Flow]struct{}{}
	for kind, handle := range map[clusterbus.Kind]func(flowFrame){
		clusterbus.Outbound: l.onOutbound,
		clusterbus.Opened:   l.onRemoteOpened,
		clusterbus.Closed:   l.onRemoteClosed,
	} {
		bus.Handle(kind, func(_ clusterbus.Name, frame []byte) {
			var p flowFrame
			if store.Decode(frame, &p) == nil {
				handle(p)
			}
		})
	}
	bus.OnLink(l.listConnections, l.onLinkDown)
}

// Node names this node in its flows. It is 0 outside a cluster.
func (l *Layer) Node() clusterbus.Name { return l.node }

func (l *Layer) onOtherNode(flow Flow) bool {
	return l.node != 0 && flow.Node != 0 && flow.Node != l.node
}

// ownerAddress returns the address of the other node that has the flow, if there is a link to it.
func (l *Layer) ownerAddress(flow Flow) (store.Address, bool) {
	if !l.onOtherNode(flow) {
		return store.Address{}, false
	}
	return l.config.Bus.Peer(flow.Node)
}

// sendViaOwner passes the data to the other node that has the flow, and reports whether it did.
func (l *Layer) sendViaOwner(flow Flow, data []byte) bool {
	_, linked := l.ownerAddress(flow)
	if !linked || flow.Protocol == UDP && len(data) > MaxDatagram || flow.Protocol != UDP && !l.isOpenOnOwner(flow) {
		return false
	}
	return l.config.Bus.Send(flow.Node, clusterbus.Outbound, flowFrame{flow, data}.encode())
}

func (l *Layer) onOutbound(p flowFrame) {
	if p.Flow.Node == l.node {
		_ = l.Send(p.Flow, p.Data) // the sender learns of a closed connection, and retransmits on UDP
	}
}

// broadcastConn announces that a connection has opened or closed. l.mu is held, which keeps the frames in order.
func (l *Layer) broadcastConn(kind clusterbus.Kind, flow Flow) {
	if l.node != 0 {
		l.config.Bus.Broadcast(kind, flowFrame{Flow: flow}.encode())
	}
}

func (l *Layer) listConnections(to clusterbus.Name) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for flow := range l.conns {
		l.config.Bus.Send(to, clusterbus.Opened, flowFrame{Flow: flow}.encode())
	}
}

func (l *Layer) isOpenOnOwner(flow Flow) bool {
	l.remoteConns.mu.Lock()
	defer l.remoteConns.mu.Unlock()
	_, open := l.remoteConns.open[flow.Node][flow]
	return open
}

func (l *Layer) onRemoteOpened(p flowFrame) {
	l.remoteConns.mu.Lock()
	defer l.remoteConns.mu.Unlock()
	if l.remoteConns.open[p.Flow.Node] == nil {
		l.remoteConns.open[p.Flow.Node] = map[Flow]struct{}{}
	}
	l.remoteConns.open[p.Flow.Node][p.Flow] = struct{}{}
}

func (l *Layer) onRemoteClosed(p flowFrame) {
	l.remoteConns.mu.Lock()
	delete(l.remoteConns.open[p.Flow.Node], p.Flow)
	l.remoteConns.mu.Unlock()
	l.config.Closed(p.Flow)
}

func (l *Layer) onLinkDown(node clusterbus.Name) {
	l.remoteConns.mu.Lock()
	flows := slices.Collect(maps.Keys(l.remoteConns.open[node]))
	delete(l.remoteConns.open, node)
	l.remoteConns.mu.Unlock()
	for _, flow := range flows {
		l.config.Closed(flow)
	}
}
