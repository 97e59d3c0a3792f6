package trace

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"mcxd/internal/peering"
)

// exchange is an HTTP request and its response. net/http does not show the
// bytes on the wire, so both are written again, as HTTP/1.1 without chunks.
type exchange struct {
	trace   *Trace
	request *http.Request
	shared  Message // what the two messages have in common; Sent is the request's
}

func (t *Trace) newExchange(r *http.Request, secure bool) *exchange {
	thread := fmt.Sprint("HTTP ", t.exchanges.Add(1))
	x := &exchange{t, r, Message{Protocol: HTTP, Transport: TCP, Method: r.Method, thread: thread}}
	if secure {
		x.shared.Transport = TLS
	}
	return x
}

func (x *exchange) addRequest(body *excerpt) {
	r, m := x.request, x.shared
	header := r.Header.Clone()
	header.Set("Host", cmp.Or(r.Host, r.URL.Host))
	length := max(r.ContentLength, body.length)
	if length > 0 {
		header.Set("Content-Length", strconv.FormatInt(length, 10))
	}
	x.write(&m, r.Method+" "+r.URL.RequestURI()+" HTTP/1.1", header, body, length)
	// The summary comes from the masked text.
	line, _, _ := strings.Cut(string(m.Data[:min(len(m.Data), 2048)]), " HTTP/1.1")
	m.Method, _, _ = strings.Cut(line, " ")
	x.shared.Method = m.Method
	path, _, _ := strings.Cut(line, "?")
	path, _, _ = strings.Cut(path, "/~~")
	name, _ := url.PathUnescape(path[strings.LastIndexByte(path, '/')+1:])
	m.Summary = m.Method + " " + name
	m.shorten()
	x.trace.add(&m)
}

func (x *exchange) addResponse(status int, header http.Header, body *excerpt) {
	m := x.shared
	m.Sent, m.Status, m.Summary = !m.Sent, status, fmt.Sprint(status, " ", http.StatusText(status))
	header = header.Clone()
	length, err := strconv.ParseInt(header.Get("Content-Length"), 10, 64)
	if err != nil && status != http.StatusNoContent && status != http.StatusNotModified {
		length = body.length
		header.Set("Content-Length", strconv.FormatInt(length, 10))
	}
	if x.request.Method == http.MethodHead {
		body = &excerpt{}
	}
	x.write(&m, "HTTP/1.1 "+m.Summary, header, body, length)
	m.shorten()
	x.trace.add(&m)
}

func (x *exchange) write(m *Message, line string, header http.Header, body *excerpt, length int64) {
	text := bytes.NewBufferString(line + "\r\n")
	_ = header.Write(text) // a write to a buffer cannot fail
	text.WriteString("\r\n")
	blankEncoded(header.Get("Content-Encoding"), body.kept)
	text.Write(body.kept)
	m.Time, m.Data = time.Now(), x.trace.masked(text.Bytes())
	m.Partial = len(m.Data) < text.Len() || int64(len(body.kept)) != length
}

// excerpt is the start of a body.
type excerpt struct {
	kept   []byte
	length int64
}

func (e *excerpt) Write(data []byte) (int, error) {
	e.kept = append(e.kept, data[:min(len(data), maxKept-len(e.kept))]...)
	e.length += int64(len(data))
	return len(data), nil
}

// tappedBody reports what was read of a body, once, when the reading ends.
type tappedBody struct {
	io.ReadCloser
	read excerpt
	end  func()
}

func tap(body io.ReadCloser, report func(*excerpt)) *tappedBody {
	b := &tappedBody{ReadCloser: body}
	b.end = sync.OnceFunc(func() { report(&b.read) })
	return b
}

func (b *tappedBody) Read(into []byte) (int, error) {
	n, err := b.ReadCloser.Read(into)
	_, _ = b.read.Write(into[:n])
	if err != nil {
		b.end()
	}
	return n, err
}

func (b *tappedBody) Close() error {
	b.end()
	return b.ReadCloser.Close()
}

type tappedWriter struct {
	http.ResponseWriter
	status  int
	written excerpt
}

func (w *tappedWriter) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

func (w *tappedWriter) Write(data []byte) (int, error) {
	_, _ = w.written.Write(data)
	return w.ResponseWriter.Write(data)
}

func (w *tappedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// Serve traces a request while the handler serves it. caller is who sent it, if
// that is known: the token that names the caller will be masked.
func (t *Trace) Serve(handler http.Handler, w http.ResponseWriter, r *http.Request, caller string) {
	if peering.IsProbe(r) {
		handler.ServeHTTP(w, r)
		return
	}
	x := t.newExchange(r, r.TLS != nil)
	local, _ := r.Context().Value(http.LocalAddrContextKey).(net.Addr)
	x.shared.Local, x.shared.Party = addressOf(local), string(t.masked([]byte(caller)))
	x.shared.Remote, _ = netip.ParseAddrPort(r.RemoteAddr)

	body, response := tap(r.Body, x.addRequest), &tappedWriter{ResponseWriter: w, status: http.StatusOK}
	if r.ContentLength == 0 {
		body.end()
	}
	tapped := *r
	tapped.Body = body
	handler.ServeHTTP(response, &tapped)
	body.end()
	x.addResponse(response.status, w.Header(), &response.written)
}

func addressOf(address net.Addr) netip.AddrPort {
	tcp, _ := address.(*net.TCPAddr)
	return tcp.AddrPort()
}

// Carry wraps an HTTP transport, so that its requests and their responses are traced.
func (t *Trace) Carry(next http.RoundTripper) http.RoundTripper { return tracedTransport{t, next} }

type tracedTransport struct {
	trace *Trace
	next  http.RoundTripper
}

func (c tracedTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	if peering.IsProbe(r) {
		return c.next.RoundTrip(r)
	}
	x := c.trace.newExchange(r, r.URL.Scheme == "https")
	x.shared.Sent = true
	hooks := &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) {
		x.shared.Local, x.shared.Remote = addressOf(got.Conn.LocalAddr()), addressOf(got.Conn.RemoteAddr())
		x.addRequest(copyOfBody(r))
	}}
	response, err := c.next.RoundTrip(r.WithContext(httptrace.WithClientTrace(r.Context(), hooks)))
	if err != nil {
		return nil, err
	}
	response.Body = tap(response.Body, func(body *excerpt) { x.addResponse(response.StatusCode, response.Header, body) })
	return response, nil
}

// copyOfBody reads the start of the body without consuming the request's own.
// If it cannot, the message is Partial.
func copyOfBody(r *http.Request) *excerpt {
	var start excerpt
	if r.GetBody == nil {
		return &start
	}
	if body, err := r.GetBody(); err == nil {
		defer body.Close()
		_, _ = io.CopyN(&start, body, maxKept)
	}
	return &start
}
