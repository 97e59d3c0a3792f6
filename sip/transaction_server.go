package sip

import (
	"bytes"
	"hash/maphash"
	"time"

	"mcxd/internal/lib/ttl"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
)

// Beyond these the oldest transactions end early.
const (
	maxAnswers     = 1 << 20
	maxAnswerBytes = 192 << 20
)

// maxStrangersAnswer keeps a stranger from spending that budget on long headers
// that a refusal quotes. A larger response is sent once.
const maxStrangersAnswer = 4096

type fingerprint [2]uint64

var fingerprintSeeds = [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}

// fingerprintOf covers more than the branch, so that it also holds for clients
// that reuse branches, and nobody else can obtain a cached response.
func fingerprintOf(r *Request) fingerprint {
	type transaction struct {
		source                    transport.Flow
		via, method, callID, cseq string
	}
	t := transaction{source: r.flow.Anywhere(), method: r.msg.Method, callID: r.Header("Call-ID"), cseq: r.Header("CSeq")}
	if len(r.vias) > 0 {
		t.via = r.vias[0]
	}
	return fingerprint{maphash.Comparable(fingerprintSeeds[0], t), maphash.Comparable(fingerprintSeeds[1], t)}
}

// answers is the server transactions on UDP, kept for timer J (RFC 3261 17.2.2). It runs
// from the request, since the client's timer F, which is as long, began before that.
// Connections have no retransmissions, and need none.
//
// A transaction is a fingerprint, our To tag, and the response less the headers
// that it echoes, which a retransmitted request brings again. None of it has a
// pointer, so the collector does not visit it.
type answers struct {
	spans *ttl.Map[fingerprint, ttl.Span] // the zero Span while the request is being served
	texts *ttl.Arena
}

func newAnswers(t1 time.Duration) answers {
	return answers{ttl.NewMap[fingerprint, ttl.Span](64*t1, maxAnswers), ttl.NewArena(64*t1, maxAnswerBytes)}
}

func (a answers) has(key fingerprint) bool {
	_, known := a.spans.Get(key)
	return known
}

// begin starts the request's transaction. If it has one already, that repeats
// its latest response, and begin reports false.
func (a answers) begin(r *Request) bool {
	r.key = fingerprintOf(r)
	span, repeated := a.spans.Add(r.key, ttl.Span{})
	if tag, response, answered := bytes.Cut(a.texts.Get(span), []byte(" ")); answered {
		r.localTag = string(tag)
		line := bytes.IndexByte(response, '\r')
		again := sipmsg.AppendHeaders(bytes.Clone(response[:line]), r.appendEcho(nil, len(tag) > 0))
		r.send(append(again, response[line:]...))
	}
	return !repeated
}

// keep takes a response, whose first headers are echo. tag is "" if it added none.
func (a answers) keep(r *Request, tag string, response []byte, echo []Header) {
	line := bytes.IndexByte(response, '\r')
	rest := response[line+sipmsg.HeadersSize(echo):]
	if len(rest) <= maxStrangersAnswer || r.sender.URI != "" && len(response) <= transport.MaxDatagram {
		a.spans.Replace(r.key, a.texts.Add([]byte(tag+" "), response[:line], rest))
	}
}

func (a answers) sweep() {
	a.spans.Sweep()
	a.texts.Sweep()
}
