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
	maxServerTransactions  = 1 << 20
	maxCachedResponseBytes = 192 << 20
)

// maxUnauthenticatedResponse keeps a stranger from spending that budget on long headers
// that a refusal quotes. A larger response is sent once.
const maxUnauthenticatedResponse = 4096

type serverTransactionKey [2]uint64

var serverKeySeeds = [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}

// serverKeyOf covers more than the branch, so that it also holds for clients
// that reuse branches, and nobody else can obtain a cached response.
func serverKeyOf(r *Request) serverTransactionKey {
	type transaction struct {
		source                    transport.Flow
		via, method, callID, cseq string
	}
	t := transaction{source: r.flow.Anywhere(), method: r.msg.Method, callID: r.Header("Call-ID"), cseq: r.Header("CSeq")}
	if len(r.vias) > 0 {
		t.via = r.vias[0]
	}
	return serverTransactionKey{maphash.Comparable(serverKeySeeds[0], t), maphash.Comparable(serverKeySeeds[1], t)}
}

// serverTransactions is the server transactions on UDP, kept for timer J (RFC 3261 17.2.2). It runs
// from the request, since the client's timer F, which is as long, began before that.
// Connections have no retransmissions, and need none.
//
// A transaction is a fingerprint, our To tag, and the response less the headers
// that it echoes, which a retransmitted request brings again. None of it has a
// pointer, so the collector does not visit it.
type serverTransactions struct {
	spans     *ttl.Map[serverTransactionKey, ttl.Span] // the zero Span while the request is being served
	responses *ttl.Arena
}

func newServerTransactions(t1 time.Duration) serverTransactions {
	return serverTransactions{ttl.NewMap[serverTransactionKey, ttl.Span](64*t1, maxServerTransactions), ttl.NewArena(64*t1, maxCachedResponseBytes)}
}

func (a serverTransactions) has(key serverTransactionKey) bool {
	_, known := a.spans.Get(key)
	return known
}

// begin starts the request's transaction. If it has one already, that repeats
// its latest response, and begin reports false.
func (a serverTransactions) begin(r *Request) bool {
	r.key = serverKeyOf(r)
	span, repeated := a.spans.Add(r.key, ttl.Span{})
	if tag, response, answered := bytes.Cut(a.responses.Get(span), []byte(" ")); answered {
		r.localTag = string(tag)
		line := bytes.IndexByte(response, '\r')
		again := sipmsg.AppendHeaders(bytes.Clone(response[:line]), r.appendEcho(nil, len(tag) > 0))
		r.send(append(again, response[line:]...))
	}
	return !repeated
}

// cacheResponse takes a response, whose first headers are echo. tag is "" if it added none.
func (a serverTransactions) cacheResponse(r *Request, tag string, response []byte, echo []Header) {
	line := bytes.IndexByte(response, '\r')
	rest := response[line+sipmsg.HeadersSize(echo):]
	if len(rest) <= maxUnauthenticatedResponse || r.sender.URI != "" && len(response) <= transport.MaxDatagram {
		a.spans.Replace(r.key, a.responses.Add([]byte(tag+" "), response[:line], rest))
	}
}

func (a serverTransactions) sweep() {
	a.spans.Sweep()
	a.responses.Sweep()
}
