package media

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
)

// Leg is one participant's streams.
type Leg struct {
	call    *Call
	streams []*stream // by channel
	maySend atomic.Bool
	readers sync.WaitGroup

	mu          sync.Mutex
	lines       []line // of our description, which never loses one (RFC 3264 8)
	id, version uint64
	last        string // our description
}

// line is one stream in our description.
type line struct {
	mediaLine
	stream    *stream // nil if it is declined
	format    format
	direction string
	mux       bool
}

// Join opens the ports of a new leg. Nothing flows until an offer has its answer.
func (c *Call) Join(receiveOnly bool) (*Leg, error) {
	l := &Leg{call: c, id: newID()}
	l.SetReceiveOnly(receiveOnly)
	for _, ch := range c.channels {
		sockets, err := c.relay.openPair()
		if err != nil {
			l.Close()
			return nil, err
		}
		s := &stream{call: c, leg: l, channel: ch, sockets: sockets}
		l.streams = append(l.streams, s)
		l.lines = append(l.lines, line{
			mediaLine: mediaLine{kind: ch.kind, proto: "RTP/AVP"}, stream: s, format: ch.codec, mux: true,
		})
		c.edit(ch, func(all []*stream) []*stream { return append(all, s) })
		l.readers.Go(func() { s.read(rtp) })
		l.readers.Go(func() { s.read(rtcp) })
	}
	return l, nil
}

// SetReceiveOnly(true) drops the participant's RTP at once. After SetReceiveOnly(false), RTP flows
// again once an offer and its answer have agreed on that.
func (l *Leg) SetReceiveOnly(only bool) { l.maySend.Store(!only) }

// Close frees the leg's ports. Call it once.
func (l *Leg) Close() {
	for _, s := range l.streams {
		l.call.edit(s.channel, func(all []*stream) []*stream {
			return slices.DeleteFunc(all, func(other *stream) bool { return other == s })
		})
		l.call.relay.closePair(s.sockets)
	}
	l.readers.Wait()
}

// Answer applies the participant's offer, and returns our answer (RFC 3264 6).
func (l *Leg) Answer(offer *Negotiated) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = make([]line, len(offer.sections))
	for i, s := range offer.sections {
		l.lines[i].mediaLine = s.mediaLine
	}
	for i, r := range offer.routes {
		if r != nil {
			r.incoming, r.direction.sends = r.format.number, r.direction.sends && l.maySend.Load()
			l.lines[r.section] = line{offer.sections[r.section].mediaLine, l.streams[i], r.format, r.direction.mirrored(), r.mux}
		}
		l.streams[i].setRoute(r)
	}
	return l.describe(offer.peer)
}

// Offer returns our offer. It puts no stream on hold, even if the participant has done so (RFC 6337 5.3).
func (l *Leg) Offer(to Peer) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range l.lines {
		l.lines[i].direction = direction{l.maySend.Load(), true}.mirrored()
	}
	return l.describe(to)
}

// Accept applies the participant's answer to our offer.
func (l *Leg) Accept(text string, from Peer) error {
	d, err := Parse(text)
	if err != nil {
		return err
	}
	answer, err := l.call.Negotiate(d, from)
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, r := range answer.routes {
		s := l.streams[i]
		switch at := slices.IndexFunc(l.lines, func(offered line) bool { return offered.stream == s }); {
		case r != nil && at < 0:
			return errors.New("the SDP answer accepts a stream that was not offered")
		case r != nil:
			r.incoming, r.mux = l.lines[at].format.number, r.mux && l.lines[at].mux
			r.direction.sends = r.direction.sends && l.maySend.Load()
		}
		s.setRoute(r)
	}
	return nil
}

// describe raises the version only if something else has changed (RFC 3264 8).
func (l *Leg) describe(to Peer) string {
	doc := newDocument(l.call.relay.advertised(to.Local), l.id)
	for _, m := range l.lines {
		if m.stream == nil {
			doc.add(m.mediaLine, 0)
		} else {
			doc.addStream(m.mediaLine, m.stream.sockets.port, m.format, m.direction, m.mux)
		}
	}
	if doc.text(l.version) != l.last {
		l.version++
		l.last = doc.text(l.version)
	}
	return l.last
}
