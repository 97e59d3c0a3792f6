package sip

import (
	"bytes"
	"hash/maphash"
	"time"

	"mcxd/internal/lib/ttl"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
)

// Beyond these limits the oldest server transactions end early.
const (
	maxServerTransactions  = 1 << 20
	maxCachedResponseBytes = 192 << 20
)

// maxUnauthenticatedResponse keeps an unauthenticated sender from filling the cache with long headers
// that a refusal quotes. A larger response is sent once and not cached.
const maxUnauthenticatedResponse = 4096

type serverTransactionKey [2]uint64

var serverKeySeeds = [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}

// serverKeyOf hashes more than the branch, so that it also works for clients that reuse branches, and so
// that no other sender can obtain a cached response.
func serverKeyOf(r *Request) serverTransactionKey {
	type transaction struct {
		source                    transport.Flow
		via, method, callID, cseq string
	}
	t := transaction{
		source: r.flow.Anywhere(), method: r.msg.Method, callID: r.Header("Call-ID"), cseq: r.Header("CSeq"),
	}
	if len(r.vias) > 0 {
		t.via = r.vias[0]
	}
	return serverTransactionKey{maphash.Comparable(serverKeySeeds[0], t), maphash.Comparable(serverKeySeeds[1], t)}
}

// serverTransactions holds the server transactions on UDP until timer J fires (RFC 3261 17.2.2). The
// timer starts at the request rather than the response, since the client's timer F is as long and
// started earlier. Connections have no retransmissions, so they need no entry.
//
// An entry is the key, our To tag, and the response without the headers that it copies from the request,
// since a retransmission brings those again. No entry has a pointer, so the garbage collector does not
// scan them.
type serverTransactions struct {
	spans     *ttl.Map[serverTransactionKey, ttl.Span] // the zero Span while the request is being served
	responses *ttl.Arena
}

func newServerTransactions(t1 time.Duration) serverTransactions {
	return serverTransactions{
		spans:     ttl.NewMap[serverTransactionKey, ttl.Span](64*t1, maxServerTransactions),
		responses: ttl.NewArena(64*t1, maxCachedResponseBytes),
	}
}

func (st serverTransactions) has(key serverTransactionKey) bool {
	_, known := st.spans.Get(key)
	return known
}

// begin starts the request's transaction. For a retransmission it resends the latest response, if there
// is one, and reports false.
func (st serverTransactions) begin(r *Request) bool {
	r.key = serverKeyOf(r)
	span, repeated := st.spans.Add(r.key, ttl.Span{})
	if tag, response, answered := bytes.Cut(st.responses.Get(span), []byte(" ")); answered {
		r.localTag = string(tag)
		line := bytes.IndexByte(response, '\r')
		again := sipmsg.AppendHeaders(bytes.Clone(response[:line]), r.appendEcho(nil, len(tag) > 0))
		r.send(append(again, response[line:]...))
	}
	return !repeated
}

// cacheResponse stores a response whose first headers are echo. tag is the To tag that we added, or "".
func (st serverTransactions) cacheResponse(r *Request, tag string, response []byte, echo []Header) {
	line := bytes.IndexByte(response, '\r')
	rest := response[line+sipmsg.HeadersSize(echo):]
	if len(rest) <= maxUnauthenticatedResponse || r.sender.URI != "" && len(response) <= transport.MaxDatagram {
		st.spans.Replace(r.key, st.responses.Add([]byte(tag+" "), response[:line], rest))
	}
}

func (st serverTransactions) sweep() {
	st.spans.Sweep()
	st.responses.Sweep()
}
