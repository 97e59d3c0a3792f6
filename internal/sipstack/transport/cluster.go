package transport

import (
	"maps"
	"net/netip"
	"slices"
	"sync"

	"mcxd/internal/clusterbus"
	"mcxd/internal/store"
)

// relay sends on the flows of other nodes: their connections, and their holes in NATs.
// Each node tells the others which connections it has, so one that dies takes them along at once.
type relay struct {
	mu   sync.Mutex
	open map[clusterbus.Name]map[Flow]struct{}
}

// parcel is the content of every frame about a flow.
type parcel struct {
	Flow Flow   `cbor:"1,keyasint"`
	Data []byte `cbor:"2,keyasint,omitempty"`
}

func (p parcel) frame() []byte {
	frame, _ := store.Encode(&p) // it has nothing that cannot be encoded
	return frame
}

func (l *Layer) join(m *clusterbus.Bus) {
	via := func(p Protocol) string {
		if l.fixed[p] != "" {
			return l.fixed[p]
		}
		return netip.AddrPortFrom(m.Addr(), l.listening(p).Port()).String()
	}
	l.node, l.relay.open = m.Announce(l.Addr(UDP).Port(), via(UDP), via(TLS)), map[clusterbus.Name]map[Flow]struct{}{}
	for kind, take := range map[clusterbus.Kind]func(parcel){clusterbus.Outbound: l.sendParcel, clusterbus.Opened: l.openedThere, clusterbus.Closed: l.closedThere} {
		m.Handle(kind, func(_ clusterbus.Name, frame []byte) {
			var p parcel
			if store.Decode(frame, &p) == nil {
				take(p)
			}
		})
	}
	m.OnLink(l.listConnections, l.lose)
}

// Node names this node in its flows. It is 0 outside a cluster.
func (l *Layer) Node() clusterbus.Name { return l.node }

func (l *Layer) foreign(flow Flow) bool { return l.node != 0 && flow.Node != 0 && flow.Node != l.node }

// holder gives the other node that has the flow, if that can be reached.
func (l *Layer) holder(flow Flow) (store.Address, bool) {
	if !l.foreign(flow) {
		return store.Address{}, false
	}
	return l.config.Mesh.Peer(flow.Node)
}

// sendThrough reports whether the flow's own node has been given the data.
func (l *Layer) sendThrough(flow Flow, data []byte) bool {
	if _, linked := l.holder(flow); !linked || flow.Protocol == UDP && len(data) > MaxDatagram || flow.Protocol != UDP && !l.openThere(flow) {
		return false
	}
	return l.config.Mesh.Send(flow.Node, clusterbus.Outbound, parcel{flow, data}.frame())
}

func (l *Layer) sendParcel(p parcel) {
	if p.Flow.Node == l.node {
		_ = l.Send(p.Flow, p.Data) // the sender hears of a closed connection, and repeats a datagram
	}
}

// tellNodes reports a connection of this node. l.mu is held, which keeps the reports in order.
func (l *Layer) tellNodes(kind clusterbus.Kind, flow Flow) {
	if l.node != 0 {
		l.config.Mesh.Broadcast(kind, parcel{Flow: flow}.frame())
	}
}

func (l *Layer) listConnections(to clusterbus.Name) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for flow := range l.conns {
		l.config.Mesh.Send(to, clusterbus.Opened, parcel{Flow: flow}.frame())
	}
}

func (l *Layer) openThere(flow Flow) bool {
	l.relay.mu.Lock()
	defer l.relay.mu.Unlock()
	_, open := l.relay.open[flow.Node][flow]
	return open
}

func (l *Layer) openedThere(p parcel) {
	l.relay.mu.Lock()
	defer l.relay.mu.Unlock()
	if l.relay.open[p.Flow.Node] == nil {
		l.relay.open[p.Flow.Node] = map[Flow]struct{}{}
	}
	l.relay.open[p.Flow.Node][p.Flow] = struct{}{}
}

func (l *Layer) closedThere(p parcel) {
	l.relay.mu.Lock()
	delete(l.relay.open[p.Flow.Node], p.Flow)
	l.relay.mu.Unlock()
	l.config.Closed(p.Flow)
}

func (l *Layer) lose(node clusterbus.Name) {
	l.relay.mu.Lock()
	flows := slices.Collect(maps.Keys(l.relay.open[node]))
	delete(l.relay.open, node)
	l.relay.mu.Unlock()
	for _, flow := range flows {
		l.config.Closed(flow)
	}
}
