package transport

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"strings"
	"time"

	"mcxd/internal/sipstack/sipmsg"
)

const maxHead = 64 << 10

var (
	errNotSIP   = errors.New("what came is not SIP")
	errLongHead = fmt.Errorf("the headers are longer than %d bytes", maxHead)
)

// readStream delivers a connection's messages until it ends or loses its framing.
func (l *Layer) readStream(c *conn) {
	defer l.recoverPanic(c.flow)
	in := bufio.NewReaderSize(c.socket, 4096)
	c.setReadDeadline(time.Now().Add(c.firstMessage))
	for idle := time.Duration(0); ; idle = l.config.Idle {
		err := skipLineEnds(in, c, idle)
		if err == nil {
			c.setReadDeadline(time.Now().Add(messageTimeout))
			err = l.readMessage(in, c)
		}
		if err != nil {
			l.logEnd(c, err)
			// A peer such as nc closes its sending side and waits for the answer.
			l.config.Drain(c.flow)
			return
		}
		c.setUnfinished(0)
		c.setIdleDeadline(l.config.Idle)
	}
}

func (l *Layer) logEnd(c *conn, err error) {
	if errors.Is(err, errLongHead) {
		l.warnings.Warn().Err(err).Stringer("source", c.flow).Msg("closed a SIP connection")
	} else {
		l.config.Log.Debug().Err(err).Stringer("source", c.flow).Msg("a SIP connection ended")
	}
}

// setIdleDeadline allows the peer that long to send more. 0 means no limit.
func (c *conn) setIdleDeadline(idle time.Duration) {
	if idle == 0 {
		c.setReadDeadline(time.Time{})
	} else {
		c.setReadDeadline(time.Now().Add(idle))
	}
}

// skipLineEnds reads up to the next message, and answers each keep-alive ping on the way (RFC 5626
// 3.5.1). A ping restarts the idle timeout, unless that is 0.
func skipLineEnds(in *bufio.Reader, c *conn, idle time.Duration) error {
	for lineEnds := 0; ; {
		b, err := in.ReadByte()
		switch {
		case err != nil:
			return err
		case b == '\n':
			if lineEnds++; lineEnds%2 == 0 {
				if _ = c.send([]byte(pong)); idle > 0 {
					c.setIdleDeadline(idle)
				}
			}
		case b != '\r':
			return in.UnreadByte()
		}
	}
}

func (l *Layer) readMessage(in *bufio.Reader, c *conn) error {
	flow := c.flow
	head, err := readHead(in, c)
	if err != nil {
		return err
	}
	m := sipmsg.ParseHead(head)
	if m == nil {
		return errNotSIP
	}
	length, stated, err := m.ContentLength()
	if err == nil && !stated {
		// Most such messages have no body, and then the framing holds.
		m.Spoil(errors.New("there is no Content-Length header, which TCP and TLS need"))
	}
	tooLarge := len(head)+length > l.config.MaxMessage
	if err != nil || tooLarge {
		if m.Defect = err; tooLarge {
			m.Defect = l.tooLarge()
		}
		l.trace(false, flow, head)
		l.config.Deliver(m, flow)
		if err == nil {
			_, err = in.Discard(length)
		}
		return err
	}
	var body strings.Builder // it grows as bytes come, so a stated length reserves little
	body.Grow(min(length, 16<<10))
	for body.Len() < length {
		wanted := min(length-body.Len(), in.Size())
		if in.Buffered() < wanted {
			c.setUnfinished(2*len(head) + body.Cap())
		}
		chunk, err := in.Peek(wanted)
		if err != nil {
			return err
		}
		body.Write(chunk)
		_, _ = in.Discard(len(chunk))
	}
	m.Body = body.String()
	if l.tracing() {
		l.trace(false, flow, append(head, m.Body...))
	}
	l.config.Deliver(m, flow)
	return nil
}

// readHead reads through the empty line that ends a header section.
func readHead(in *bufio.Reader, c *conn) ([]byte, error) {
	head := make([]byte, 0, 1024)
	for {
		if len(head) > in.Size() {
			c.setUnfinished(cap(head))
		}
		line, err := in.ReadSlice('\n')
		if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return nil, err
		}
		if head = append(head, line...); len(head) > maxHead {
			return nil, errLongHead
		}
		if bytes.HasSuffix(head, []byte("\n\r\n")) || bytes.HasSuffix(head, []byte("\n\n")) {
			return head, nil
		}
	}
}
