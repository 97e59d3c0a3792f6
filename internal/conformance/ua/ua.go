// Package ua is a SIP user agent for testing an MC service server from outside.
//
// An Agent is a SIP socket. It answers the server's requests, and queues each
// message that arrives until the test asks for it. A Client builds the requests
// of one MC client on an Agent. A Subscription and a Call each follow one dialog
// of a Client, and check the server's messages in it.
//
// The package shares no code and no table of names with the server, so that a
// mistake there cannot cancel itself out here. Every failure goes to a Reporter.
package ua

import (
	"strings"
	"time"
)

// Reporter receives the failures of a test. It is a subset of testing.TB, so
// Fatalf must not return, and any goroutine may call Errorf.
type Reporter interface {
	Helper()
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Cleanup(func())
}

// Domain is the SIP domain of the server under test.
const Domain = "mcx.example"

// Timeout is how long a test waits for something that must happen.
const Timeout = 15 * time.Second

// URI returns the ID of a user or group. A name without a domain is in Domain.
func URI(name string) string {
	if !strings.Contains(name, "@") {
		name += "@" + Domain
	}
	return "sip:" + name
}

func check(t Reporter, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// Eventually polls a condition, and reports whether it became true within Timeout.
func Eventually(holds func() bool) bool {
	for deadline := time.Now().Add(Timeout); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// Match reports whether text equals the pattern, in which * stands for any text.
func Match(pattern, text string) bool {
	pieces := strings.Split(pattern, "*")
	rest, ok := strings.CutPrefix(text, pieces[0])
	if len(pieces) == 1 {
		return ok && rest == ""
	}
	for _, piece := range pieces[1 : len(pieces)-1] {
		if ok {
			_, rest, ok = strings.Cut(rest, piece)
		}
	}
	return ok && strings.HasSuffix(rest, pieces[len(pieces)-1])
}
