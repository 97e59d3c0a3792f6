// Package media negotiates the streams of a group call (RFC 3264), and relays them.
//
// A Call has one codec for each kind of stream, which its first offer determines.
// Each participant has a Leg, with a pair of UDP ports of its own for each
// stream. What arrives there is sent on to every other leg, as a translator
// does (RFC 3550 7): only the payload type number changes, to the one that the
// receiver chose. Nothing is mixed, transcoded or arbitrated, and every other
// stream, floor control among them, is declined.
//
// Packets are accepted from and sent to the host that a leg's signalling comes
// from, whatever its SDP says, unless that host is trusted to name another.
package media

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// StreamSpec is a kind of stream that a call may have.
type StreamSpec struct {
	kind      Kind
	required  bool
	encodings []string // that it may use, the best first; none means any
}

// NewStreamSpec asks for a stream. Of the encodings, such as AMR-WB, those of its kind count.
func NewStreamSpec(kind Kind, required bool, encodings []string) StreamSpec {
	w := StreamSpec{kind: kind, required: required}
	for _, encoding := range encodings {
		name := format{encoding: strings.ReplaceAll(encoding, ".", "")}.name() // some write H.264
		if name != "" && slices.Contains(videoEncodings, name) == (kind == Video) {
			w.encodings = append(w.encodings, name)
		}
	}
	return w
}

// channel is one kind of stream in a call.
type channel struct {
	StreamSpec
	codec   format
	streams atomic.Pointer[[]*stream] // replaced under Call.mu
}

// Call is the media of one call. It holds no resources: its legs do.
type Call struct {
	relay    *Relay
	channels []*channel
	id       uint64
	start    time.Time
	lastRTP  atomic.Int64 // when RTP last came, as a Duration since start
	mu       sync.Mutex
}

// NewCall chooses the codecs from the first offer. If that is nil, it uses the standard codecs.
func (r *Relay) NewCall(wants []StreamSpec, offer *Description) (*Call, error) {
	c := &Call{relay: r, id: newID(), start: time.Now()}
	for _, want := range wants {
		codec, ok := want.choose(offer)
		switch {
		case ok:
			ch := &channel{StreamSpec: want, codec: codec}
			ch.streams.Store(new([]*stream))
			c.channels = append(c.channels, ch)
		case want.required && len(want.encodings) > 0:
			return nil, errMissingStream(want.kind, strings.ToUpper(strings.Join(want.encodings, ", ")))
		case want.required:
			return nil, errMissingStream(want.kind, "a codec")
		}
	}
	return c, nil
}

// newID fits the signed 32 bits in which some clients read an o= line.
func newID() uint64 { return uint64(rand.Int32()) }

func errMissingStream(kind Kind, codec string) error {
	return fmt.Errorf("the SDP needs an RTP/AVP %s stream with %.200s", kind, codec)
}

// standard are the codecs that every MC client has (TS 26.179, TS 26.281).
var standard = map[Kind]format{Audio: {97, "AMR-WB/16000", ""}, Video: {98, "H264/90000", "packetization-mode=1"}}

func (w StreamSpec) choose(offer *Description) (format, bool) {
	offered := []format{standard[w.kind]}
	if offer != nil {
		offered = nil
		for _, s := range offer.sections {
			if s.kind == w.kind {
				offered = append(offered, s.formats...)
			}
		}
	}
	preferred := w.encodings
	if len(preferred) == 0 {
		preferred = []string{standard[w.kind].name()}
	}
	for _, name := range preferred {
		if at := slices.IndexFunc(offered, func(f format) bool { return f.name() == name }); at >= 0 {
			return offered[at], true
		}
	}
	if len(offered) == 0 || len(w.encodings) > 0 {
		return format{}, false
	}
	return offered[0], true
}

// Silence returns the time since the last RTP packet, or since the call began if there was none.
func (c *Call) Silence() time.Duration { return time.Since(c.start) - time.Duration(c.lastRTP.Load()) }

// Describe returns the call's media description: codecs, transport and
// multiplexing. Each leg has ports of its own, so it shows the discard port.
func (c *Call) Describe(local netip.Addr) string {
	doc := newDocument(c.relay.advertised(local), c.id)
	for _, ch := range c.channels {
		doc.addStream(mediaLine{kind: ch.kind, proto: "RTP/AVP"}, 9, ch.codec, "sendrecv", true)
	}
	return doc.text(1)
}

// Peer is a participant as its signalling shows it.
type Peer struct {
	// Addr is where its signalling comes from, and Local the address by which it reaches us.
	Addr, Local netip.Addr
	// Trusted says that its SDP may name another host.
	Trusted bool
}

// Negotiated is an offer or an answer that is compatible with a call's codecs.
type Negotiated struct {
	peer     Peer
	sections []section
	routes   []*route // by channel; nil for one that the participant does not use
}

// Negotiate checks an offer or an answer against the call. It changes nothing.
func (c *Call) Negotiate(d *Description, peer Peer) (*Negotiated, error) {
	t := &Negotiated{peer: peer, sections: d.sections, routes: make([]*route, len(c.channels))}
	for i, ch := range c.channels {
		for at := range d.sections {
			s := &d.sections[at]
			if match := slices.IndexFunc(s.formats, ch.codec.matches); s.kind == ch.kind && match >= 0 {
				var err error
				if t.routes[i], err = c.relay.routeTo(s, peer); err != nil {
					return nil, err
				}
				t.routes[i].section, t.routes[i].format = at, s.formats[match]
				break
			}
		}
		if t.routes[i] == nil && ch.required {
			return nil, errMissingStream(ch.kind, ch.codec.String()+", the codec of this call")
		}
	}
	return t, nil
}

func (c *Call) edit(ch *channel, change func([]*stream) []*stream) {
	c.mu.Lock()
	defer c.mu.Unlock()
	ch.streams.Store(new(change(slices.Clone(*ch.streams.Load()))))
}
