package flow

import (
	"net/netip"

	"mcxd/internal/auth/token"
	"mcxd/internal/conformance/httpua"
	"mcxd/internal/conformance/ua"
)

// Target is the server that one run of a script is played against. It may also
// be a Restarter and a LogReader; if it is not, the steps that need one fail.
type Target interface {
	// Start is called once, before any other method, when a step first needs the
	// server. Failures that go to this reporter name the script's current line.
	Start(reporter ua.Reporter, setup Setup)
	// SIPAddr returns the server's address for UDP and TCP.
	SIPAddr() netip.AddrPort
	// NewAgent opens the socket of a device, which the target closes after the
	// run. device counts the script's devices from 0.
	NewAgent(device int, transport ua.Transport) *ua.Agent
	// Sign returns an access token that the server's issuer has signed.
	Sign(grant token.Grant) string
	// A write through Call must be in effect in the whole system when it returns.
	httpua.Server
	// Finish is called after the last step. If it reports silent, the script
	// fails on any message that the server has sent while it stopped.
	Finish() (silent bool)
}

// Setup is what a script has asked of the server before its start.
type Setup struct {
	Settings map[string]string // a dotted key of the settings file, and its value in YAML
	IPv6     bool              // listen on ::1
	TLS      bool              // listen for SIP over TLS too
}

// Restarter is a Target that a script can stop, and start again with the same ports and state.
type Restarter interface {
	// Set changes a setting for the next Restart.
	Set(key, value string)
	// Kill ends the server without warning.
	Kill()
	// Stop shuts the server down.
	Stop()
	// Restart starts the server again, after a Kill if it still runs.
	Restart()
	// RestartOn is Restart on a copy of a store that an earlier release wrote.
	RestartOn(store string)
}

// LogReader is a Target whose log a script can read.
type LogReader interface {
	// AwaitLog waits for a line that has these fields, in which * stands for any
	// text. It returns each line at most once.
	AwaitLog(want LogFields) LogFields
}

// LogFields are the keys and values of a log line. Its text is under "message".
type LogFields map[string]string
