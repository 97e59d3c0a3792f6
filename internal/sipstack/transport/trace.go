package transport

import (
	"net/netip"

	"mcxd/internal/sipstack/sipobserver"
)

func (l *Layer) tracing() bool { return l.config.Observer != nil && l.config.Observer.Tracing() }

// trace passes a message to the observer, if that is tracing. During a flood it skips datagrams, to save time.
func (l *Layer) trace(sent bool, flow Flow, data []byte) {
	if l.tracing() && (flow.Protocol != UDP || !l.flooded.Load()) {
		l.config.Observer.Message(sipobserver.Message{
			Sent: sent, Protocol: flow.Protocol.String(), Local: l.localEnd(flow), Remote: flow.Remote, Data: data,
		})
	}
}

func (l *Layer) localEnd(flow Flow) netip.AddrPort {
	if flow.Protocol != UDP {
		if c := l.find(flow); c != nil {
			return addrOf(c.socket.LocalAddr())
		}
	}
	listening := l.Addr(UDP)
	if listening.Addr().IsUnspecified() {
		return netip.AddrPortFrom(l.addrOn(flow), listening.Port())
	}
	return listening
}

// Connections counts the open connections.
func (l *Layer) Connections() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.conns)
}
