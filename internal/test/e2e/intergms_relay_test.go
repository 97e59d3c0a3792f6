package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"mcxd/internal/test/harness"
)

// xcapRelay is a proxy in front of a server's XCAP root. It records each request, and can hold one request or its
// response, so that a test can act at that step.
type xcapRelay struct {
	root string

	mu     sync.Mutex
	passed []relayed
	next   *heldRequest
}

type relayed struct {
	header http.Header
	// line is the method, the URI and the body.
	line, body, answer string
}

type heldRequest struct {
	pattern                 string
	answered                bool // the response is held, not the request
	arrived, released, done chan struct{}
}

func startXCAPRelay(t *testing.T, to *harness.Server) *xcapRelay {
	relay := &xcapRelay{}
	upstream := &http.Client{Timeout: harness.Timeout, Transport: &http.Transport{DisableKeepAlives: true}}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		seen := relayed{header: r.Header, line: r.Method + " " + r.RequestURI + " " + string(body), body: string(body)}
		held := relay.take(seen.line)
		defer close(held.done)
		held.wait(t.Context(), false)
		// The request is forwarded even if its sender has been killed.
		request, _ := http.NewRequestWithContext(t.Context(), r.Method, to.HTTP+r.RequestURI, bytes.NewReader(body))
		request.Header = r.Header
		response, err := upstream.Do(request)
		held.wait(t.Context(), true)
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		defer response.Body.Close()
		answer, _ := io.ReadAll(response.Body)
		seen.answer = string(answer)
		if !strings.Contains(r.RequestURI, "/xcap-caps/") { // the probe of a peer's health can come at any time
			relay.mu.Lock()
			relay.passed = append(relay.passed, seen)
			relay.mu.Unlock()
		}
		maps.Copy(w.Header(), response.Header)
		w.WriteHeader(response.StatusCode)
		_, _ = w.Write(answer)
	}))
	t.Cleanup(server.Close)
	relay.root = server.URL + "/xcap-root"
	return relay
}

func (r *xcapRelay) hold(pattern string, answered bool) *heldRequest {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.next = &heldRequest{pattern, answered, make(chan struct{}), make(chan struct{}), make(chan struct{})}
	return r.next
}

func (r *xcapRelay) take(line string) *heldRequest {
	r.mu.Lock()
	defer r.mu.Unlock()
	held := r.next
	if held == nil || !harness.Match(held.pattern, line) {
		return &heldRequest{done: make(chan struct{})}
	}
	r.next = nil
	return held
}

// matching lists the requests that have been answered.
func (r *xcapRelay) matching(pattern string) []relayed {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.passed), func(seen relayed) bool {
		return !harness.Match(pattern, seen.line)
	})
}

func (h *heldRequest) wait(ctx context.Context, answered bool) {
	if h.pattern != "" && h.answered == answered {
		close(h.arrived)
		select {
		case <-h.released:
		case <-ctx.Done():
		}
	}
}

func (h *heldRequest) await(t *testing.T) {
	t.Helper()
	select {
	case <-h.arrived:
	case <-time.After(harness.Timeout):
		t.Fatalf("no request like %s came", h.pattern)
	}
}

// twoGMSs is two demo systems whose XCAP requests to each other pass through relays.
type twoGMSs struct {
	*testing.T
	home, partner     *harness.Server
	toHome, toPartner *xcapRelay
}

const (
	ownGroup     = "sip:fire-north@" + harness.Domain
	theirGroup   = "sip:fire-north@" + harness.PartnerDomain
	theirOther   = "sip:fire-south@" + harness.PartnerDomain
	jointGroup   = "sip:joint@" + harness.Domain
	aliceAtHome  = "sip:alice@" + harness.Domain
	bobAtHome    = "sip:bob@" + harness.Domain
	bobAtPartner = "sip:bob@" + harness.PartnerDomain
)

func startTwoGMSs(t *testing.T) twoGMSs {
	t.Parallel()
	s := twoGMSs{
		T:       t,
		home:    harness.Start(t, harness.Options{Demo: true}),
		partner: harness.Start(t, harness.Options{Demo: true, Domain: harness.PartnerDomain}),
	}
	s.toHome, s.toPartner = startXCAPRelay(t, s.home), startXCAPRelay(t, s.partner)
	s.configure(s.home, "")
	s.configure(s.partner, "")
	return s
}

// configure restarts one system with further keys in its entry for the other.
func (s twoGMSs) configure(server *harness.Server, keys string) {
	other, relay := s.partner, s.toPartner
	if server == s.partner {
		other, relay = s.home, s.toHome
	}
	server.Set("partners", strings.Replace(other.AsPartner(keys), other.XCAP, relay.root, 1))
	server.Restart()
}

// readAs is a user's GET of a group, or of a node in it, at one of the servers.
func readAs(server *harness.Server, user, group string, headers ...harness.Header) *harness.Message {
	return server.Call("GET", "/xcap-root/"+groupsByID+group, server.Token(user), "", headers...)
}

// needResponse fails the test unless the response has the status, and its body has the pieces in order.
func needResponse(t *testing.T, response *harness.Message, status int, pieces ...string) *harness.Message {
	t.Helper()
	if response.Status() != status {
		t.Fatalf("want %d, got\n%s", status, response)
	}
	needInOrder(t, response.Body, pieces...)
	return response
}

// appendToGroup adds elements to a group's list-service.
func appendToGroup(t *testing.T, server *harness.Server, status int, group, elements string) {
	t.Helper()
	body := xcapCall(t, server, 200, "GET", groupsByID+group, "", "").Body
	xcapCall(t, server, status, "PUT", groupsByID+group, harness.GroupType,
		strings.Replace(body, "</list-service>", elements+"</list-service>", 1))
}

func enrol(t *testing.T, server *harness.Server, status int, method, group, user string) {
	t.Helper()
	uri := fmt.Sprintf("%s%s/~~/group/list-service/list/entry%%5B@uri=%%22%s%%22%%5D", groupsByID, group, user)
	xcapCall(t, server, status, method, uri, "application/xcap-el+xml", `<entry uri="`+user+`"/>`)
}
