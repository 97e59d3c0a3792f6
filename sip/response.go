package sip

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
)

// Response is a final response, without the headers that are copied from the request.
type Response struct {
	Status  int
	Headers []Header
	Parts   []Part
}

// Refusal is a failure response with its reason. The server logs one line for each.
type Refusal struct {
	Status int
	// Warning is the text that a standard prescribes, if any. It goes in the
	// first Warning header, and Cause in the next.
	Warning, Cause string
	Headers        []Header
	Parts          []Part
	// Rule, User and Group are for the log.
	Rule, User, Group string

	routine bool // a step of a normal procedure, such as a digest challenge
}

// Refuse makes a Refusal with a formatted cause.
func Refuse(status int, format string, args ...any) *Refusal {
	return &Refusal{Status: status, Cause: fmt.Sprintf(format, args...)}
}

// With adds a header to the response.
func (r *Refusal) With(name, value string) *Refusal {
	r.Headers = append(r.Headers, Header{Name: name, Value: value})
	return r
}

func (r *Refusal) Error() string { return strconv.Itoa(r.Status) + " " + r.Cause }

// maxWarning keeps a refusal within one unfragmented datagram.
const maxWarning = 400

func warning(host, text string) Header {
	return Header{Name: "Warning", Value: "399 " + host + " " + sipmsg.Quote(text[:min(len(text), maxWarning)])}
}

func (r *Refusal) response(host string) Response {
	response := Response{Status: r.Status, Parts: r.Parts}
	for _, text := range [...]string{r.Warning, r.Cause} {
		if text != "" {
			response.Headers = append(response.Headers, warning(host, text))
		}
	}
	response.Headers = append(response.Headers, r.Headers...)
	return response
}

var phrases = map[int]string{
	100: "Trying", 200: "OK", 202: "Accepted",
	400: "Bad Request", 401: "Unauthorized", 403: "Forbidden", 404: "Not Found", 405: "Method Not Allowed",
	406: "Not Acceptable", 412: "Conditional Request Failed", 415: "Unsupported Media Type",
	416: "Unsupported URI Scheme", 420: "Bad Extension", 423: "Interval Too Brief", 480: "Temporarily Unavailable",
	481: "Call/Transaction Does Not Exist", 486: "Busy Here", 488: "Not Acceptable Here", 489: "Bad Event",
	500: "Server Internal Error", 501: "Not Implemented", 503: "Service Unavailable", 505: "Version Not Supported",
	422: "Session Interval Too Small", 469: "Bad Info Package", 482: "Loop Detected", 487: "Request Terminated",
	491: "Request Pending", 513: "Message Too Large", 603: "Decline",
	408: "Request Timeout", 502: "Bad Gateway", 504: "Server Time-out",
}

func phrase(status int) string {
	if status < 300 {
		return cmp.Or(phrases[status], "OK")
	}
	return cmp.Or(phrases[status], "Failure")
}

// Respond sends the final response. It does not block. Only the first call counts.
func (r *Request) Respond(response Response) {
	r.provisional.Lock()
	repeated := r.answered.Swap(true)
	r.provisional.Unlock()
	if repeated {
		return
	}
	if response.Status == 408 && r.msg.Method != "INVITE" { // RFC 4320 4.2
		response.Status = 504
	}
	r.status.Store(int32(response.Status))
	data := r.encode(response)
	if r.invite != nil {
		r.invite.answer(response.Status, data)
	}
	r.send(data)
	if observer := r.server.config.Observer; observer != nil {
		observer.Answered(r.msg.Method, response.Status, time.Since(r.received))
	}
}

// trying sends 100 Trying, unless the request has its final response. Any goroutine may call it.
func (r *Request) trying() {
	r.provisional.Lock()
	defer r.provisional.Unlock()
	if r.answered.Load() {
		return
	}
	response := Response{Status: 100}
	if stamp := r.Header("Timestamp"); stamp != "" { // RFC 3261 8.2.6.1
		response.Headers = []Header{{Name: "Timestamp", Value: stamp}}
	}
	r.send(r.encode(response))
}

// encode returns a response's bytes. On UDP it also caches them for retransmissions of the request.
func (r *Request) encode(response Response) []byte {
	tagged := response.Status > 100
	echo := r.appendEcho(make([]Header, 0, 16), tagged) // the constant capacity keeps it on the stack
	headers := echo
	if response.Status/100 == 2 {
		headers = append(headers, r.successHeaders...)
	}
	headers = append(headers, response.Headers...)
	m := sipmsg.Message{Status: response.Status, Reason: phrase(response.Status), Headers: headers}
	data := m.BytesWith(response.Parts)
	if r.flow.Protocol == transport.UDP {
		tag := ""
		if tagged {
			tag = r.localTag
		}
		r.server.serverTransactions.cacheResponse(r, tag, data, echo)
	}
	return data
}

func (r *Request) send(response []byte) {
	flow := r.flow
	if flow.Protocol == transport.UDP && r.via.SentBy.Host != "" && !r.via.Params.Has("rport") {
		flow.Remote = netip.AddrPortFrom(flow.Remote.Addr(), portOf(r.via.SentBy)) // RFC 3261 18.2.2
	}
	if err := r.server.transport.Send(flow, response); err != nil {
		r.server.config.Log.Debug().Err(err).Stringer("peer", flow).Msg("a response could not be sent")
	}
}

// appendEcho adds the headers that a response copies (RFC 3261 8.2.6.2).
func (r *Request) appendEcho(headers []Header, tagged bool) []Header {
	for i, via := range r.vias {
		if i == 0 && r.via.SentBy.Host != "" {
			via = r.stampedVia()
		}
		headers = append(headers, Header{Name: "Via", Value: via})
	}
	for _, name := range [...]string{"From", "To", "Call-ID", "CSeq"} {
		value := r.Header(name)
		if value == "" {
			continue
		}
		if name == "To" && tagged {
			if _, params := sipmsg.CutParams(value); !params.Has("tag") {
				value += ";tag=" + r.tag()
			}
		}
		headers = append(headers, Header{Name: name, Value: value})
	}
	return headers
}

// stampedVia returns the topmost Via with the received and rport parameters (RFC 3261 18.2.1, RFC 3581).
func (r *Request) stampedVia() string {
	source, rport := r.flow.Remote, r.via.Params.Has("rport")
	if !rport && r.via.SentBy.Addr() == source.Addr() {
		return r.vias[0]
	}
	head, params := sipmsg.CutParams(r.vias[0])
	via := head + string(params.Without("received").Without("rport")) +
		";received=" + source.Addr().WithZone("").String()
	if rport {
		via += ";rport=" + strconv.Itoa(int(source.Port()))
	}
	return via
}

func (r *Request) tag() string {
	if r.localTag == "" {
		if r.localTag = randomToken(); r.msg.Method == "INVITE" {
			r.localTag += r.server.cluster.suffix
		}
	}
	return r.localTag
}

// randomToken returns 64 bits from the runtime's ChaCha8 generator, which a peer cannot predict.
func randomToken() string { return strconv.FormatUint(rand.Uint64(), 36) }

// Contact is what the application puts in our Contact header of a Session.
type Contact struct {
	User   string // of its URI: a token, or ""
	Params string // of the header, such as ";isfocus"
}

// ownContact is our Contact header towards a flow. If secure is set it has a sips: URI, unless we have no
// TLS address for that to name.
func (s *Server) ownContact(flow transport.Flow, secure bool, c Contact) Header {
	scheme, params := "<sip:", ""
	switch {
	case secure && (flow.Protocol == transport.TLS || s.config.ListenTLS != ""):
		scheme, flow.Protocol = "<sips:", transport.TLS
	case flow.Protocol != transport.UDP:
		params = ";transport=" + strings.ToLower(flow.Protocol.String())
	}
	if c.User != "" {
		scheme += c.User + "@"
	}
	return Header{Name: "Contact", Value: scheme + s.transport.Local(flow) + params + ">" + c.Params}
}

// secure reports whether the Contact of our response must be a sips: URI (RFC 3261 12.1.1).
func (r *Request) secure() bool {
	return isSIPS(r.msg.URI) || hasSIPS(cmp.Or(r.Header("Record-Route"), r.Header("Contact")))
}

func isSIPS(uri string) bool { return len(uri) > 5 && strings.EqualFold(uri[:5], "sips:") }

// hasSIPS reports whether the first address in a header has a sips: URI.
func hasSIPS(header string) bool {
	for first := range sipmsg.Split(header, ',') {
		address, _ := sipmsg.ParseAddress(first)
		return isSIPS(address.URI)
	}
	return false
}

// Warning returns a Warning header in the server's name, for a response that is not a Refusal.
func (s *Server) Warning(text string) Header { return warning(s.config.Domain, text) }

func seconds(n uint32) string { return strconv.FormatUint(uint64(n), 10) }
