// Package sipobserver defines what the SIP server reports to tracing and metrics. The server calls an
// Observer for each Message and each final response, and returns Counts on demand. The package exists so
// that neither side imports the other.
package sipobserver

import (
	"net/netip"
	"time"
)

// Observer is called from the goroutines that read and answer, so it must not block.
type Observer interface {
	// Tracing is asked for every message. While it is false, Message is not called.
	Tracing() bool
	// Message receives each message that is read or written, including retransmissions.
	Message(Message)
	// Answered is called once for each request's final response. The method is as the peer wrote it, so
	// it may be any token.
	Answered(method string, status int, latency time.Duration)
}

// Message is one SIP message on the wire.
type Message struct {
	Sent          bool
	Protocol      string // UDP, TCP or TLS
	Local, Remote netip.AddrPort
	// Data is valid only during the call. A message over the size limit has only its headers.
	Data []byte
}

// Counts is the size of the SIP server's state at one moment.
type Counts struct {
	Bindings, Subscriptions, Connections int
	// Backlog is the subscriptions whose NOTIFY is yet to be sent or answered.
	Backlog int
	// Waiting is the requests that are queued or being served.
	Waiting int
}
