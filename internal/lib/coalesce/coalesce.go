// Package coalesce sends an HTTP response of medium size with one system call.
//
// net/http buffers 4 KB, so it sends a larger response in two writes, and each
// of them wakes the client. That is a large part of what a GET costs.
package coalesce

import (
	"context"
	"net"
	"net/http"
	"sync"
)

// Smaller bodies fit the buffer of net/http, and larger ones are not worth a copy.
const minBody, maxBody = 3 << 10, 64 << 10

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// Listener returns connections on which Write can coalesce. Its http.Server needs
// ConnContext too. Under TLS neither has any effect.
type Listener struct{ *net.TCPListener }

// Accept implements net.Listener.
func (l Listener) Accept() (net.Conn, error) {
	socket, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	return &conn{Conn: socket, closeWrite: socket.CloseWrite}, nil
}

// conn is written to only by the goroutine that serves it, as net/http does for HTTP/1.
type conn struct {
	net.Conn
	closeWrite func() error
	buffer     *[]byte // nil unless a response is being buffered
}

func (c *conn) Write(data []byte) (int, error) {
	if c.buffer == nil {
		return c.Conn.Write(data)
	}
	*c.buffer = append(*c.buffer, data...)
	return len(data), nil
}

// CloseWrite lets net/http deliver a refusal to a client that is still sending.
func (c *conn) CloseWrite() error { return c.closeWrite() }

type connKey struct{}

// ConnContext is for the field of that name in http.Server.
func ConnContext(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, c)
}

// Write sends the whole body of a response whose Content-Length is set.
func Write(w http.ResponseWriter, r *http.Request, body []byte) error {
	c, _ := r.Context().Value(connKey{}).(*conn)
	if c == nil || r.ProtoMajor != 1 || len(body) < minBody || len(body) > maxBody {
		_, err := w.Write(body)
		return err
	}
	buffer := buffers.Get().(*[]byte)
	defer buffers.Put(buffer)
	if err := c.collect(buffer, w, body); err != nil {
		return err
	}
	_, err := c.Conn.Write(*buffer)
	if err != nil {
		c.Close() // net/http believes that the response was sent, and would go on to the next
	}
	return err
}

func (c *conn) collect(into *[]byte, w http.ResponseWriter, body []byte) error {
	*into, c.buffer = (*into)[:0], into
	defer func() { c.buffer = nil }()
	if _, err := w.Write(body); err != nil {
		return err
	}
	// If a wrapper cannot flush, net/http sends the rest when the handler returns.
	_ = http.NewResponseController(w).Flush()
	return nil
}
