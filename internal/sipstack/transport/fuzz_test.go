package transport

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/sipstack/sipmsg"
)

// chunkedConn is a connection that delivers its bytes a few at a time.
type chunkedConn struct {
	net.Conn
	from io.Reader
	size int
}

func (c chunkedConn) Read(into []byte) (int, error) {
	return c.from.Read(into[:min(len(into), c.size)])
}
func (chunkedConn) Write(data []byte) (int, error)   { return len(data), nil }
func (chunkedConn) SetReadDeadline(time.Time) error  { return nil }
func (chunkedConn) SetWriteDeadline(time.Time) error { return nil }

// FuzzFraming checks that a stream yields the same messages however it is split.
func FuzzFraming(f *testing.F) {
	const start = "MESSAGE sip:a@x SIP/2.0\r\n"
	f.Add([]byte(start+"l: 2\r\n\r\nhi\r\n\r\nSIP/2.0 200 OK\nContent-Length: 0\n\n"+start+"\r\n"), uint8(0))
	f.Add(fmt.Appendf(nil, "%sl: 300\r\n\r\n%300s%[1]sl: 9223372036854775807\r\n\r\n", start, ""), uint8(6))
	f.Fuzz(func(t *testing.T, stream []byte, cut uint8) {
		const limit = 256
		read := func(size int) (messages []string) {
			var panics bytes.Buffer
			l := &Layer{config: Config{
				MaxMessage: limit, Log: zerolog.New(&panics).Level(zerolog.ErrorLevel), Drain: func(Flow) {},
			}}
			l.config.Deliver = func(m *sipmsg.Message, _ Flow) {
				if length, _, _ := m.ContentLength(); len(m.Body) > limit || m.Defect == nil && len(m.Body) != length {
					t.Errorf("the body of %+v has %d bytes", m, len(m.Body))
				}
				messages = append(messages, fmt.Sprintf("%+v", *m))
			}
			c := &conn{socket: chunkedConn{from: bytes.NewReader(stream), size: size}, budget: new(budget)}
			l.readStream(c)
			if c.writer.Wait(); panics.Len() > 0 {
				t.Fatal(&panics)
			}
			return messages
		}
		if whole, pieces := read(len(stream)+1), read(int(cut)+1); !slices.Equal(whole, pieces) {
			t.Errorf("whole %q\nin pieces %q", whole, pieces)
		}
	})
}

func FuzzKeepAlive(f *testing.F) {
	f.Add([]byte("\x00\x01\x00\x00"+stunCookie+"twelve bytes"), false)
	f.Add([]byte(ping), true)
	f.Fuzz(func(t *testing.T, datagram []byte, six bool) {
		source := netip.MustParseAddrPort(map[bool]string{false: "127.0.0.1:5060", true: "[::1]:5060"}[six])
		answer := keepAliveAnswer(datagram, source)
		if answer == nil || string(answer) == pong {
			return
		}
		if !bytes.Equal(answer[4:stunHeader], datagram[4:stunHeader]) || int(answer[3]) != len(answer)-stunHeader {
			t.Errorf("% x is not the STUN response to % x", answer, datagram)
		}
		if keepAliveAnswer(answer, source) != nil {
			t.Error("two servers would answer each other for ever")
		}
	})
}
