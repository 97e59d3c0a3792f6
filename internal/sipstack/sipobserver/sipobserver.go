// Package sipobserver is what the SIP edge tells whoever traces and counts its work.
package sipobserver

import (
	"net/netip"
	"time"
)

// Observer is called from the goroutines that read and answer, so it must not block.
type Observer interface {
	// Tracing is asked for every message. While it is false, Message is not called.
	Tracing() bool
	// Message takes each message that is read or written, retransmissions too.
	Message(Message)
	// Answered takes each request's final response, once. The method is as the
	// peer wrote it, so it may be any token.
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

// Counts is the size of the edge's state at one moment.
type Counts struct {
	Bindings, Subscriptions, Connections int
	// Backlog is the subscriptions whose NOTIFY is yet to be sent or answered.
	Backlog int
	// Waiting is the requests that are taken but not yet served.
	Waiting int
}
