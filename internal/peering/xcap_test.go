package peering

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"
)

func newXCAPPeer(t *testing.T, handler http.HandlerFunc) (*Peers, *Peer) {
	t.Helper()
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	root, err := url.Parse(server.URL + "/root")
	if err != nil {
		t.Fatal(err)
	}
	peer := &Peer{Role: Partner, Domain: "b.example", XCAP: root}
	return NewPeers([]*Peer{peer}, server.Client().Transport, zerolog.Nop()), peer
}

func TestXCAPSendsTheRequestBelowThePeersRoot(t *testing.T) {
	t.Parallel()
	peers, peer := newXCAPPeer(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = fmt.Fprintln(w, r.Method, r.RequestURI, r.Header.Get(AssertedIdentityHeader),
			r.Header.Get("If-Match"), r.Header.Get("Content-Type"), string(body))
	})
	response, err := peers.XCAP(t.Context(), peer, XCAPRequest{
		Method: http.MethodPost, Path: "a%2Fb/~~/c?q", As: Assert("sip:a@x", "sip:b@x"),
		Header: http.Header{"If-Match": {"*"}}, ContentType: "text/xml", Body: "<a/>", MaxResponse: 100,
	})
	if err != nil || response.Body != `POST /root/a%2Fb/~~/c?q "sip:a@x", "sip:b@x" * text/xml <a/>`+"\n" {
		t.Errorf("the response is %+v, %v", response, err)
	}
}

func TestXCAPOutcomes(t *testing.T) {
	t.Parallel()
	peers, peer := newXCAPPeer(t, func(w http.ResponseWriter, r *http.Request) {
		switch path := strings.TrimPrefix(r.URL.Path, "/root/"); path {
		case "redirect":
			w.Header().Set("Location", "/root/full")
			w.WriteHeader(http.StatusFound)
		case "stale":
			w.Header().Set("Warning", `110 - "Response is Stale"`)
		case "no-body":
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		case "no-header":
			<-r.Context().Done()
		default:
			_, _ = io.WriteString(w, path)
		}
	})
	for _, c := range []struct {
		request XCAPRequest
		status  int
		failure XCAPFailure
	}{
		{XCAPRequest{Path: "full", MaxResponse: 4}, http.StatusOK, 0},
		{XCAPRequest{Path: "full", MaxResponse: 3}, 0, TooLarge},
		{XCAPRequest{Path: "redirect"}, http.StatusFound, 0},
		{XCAPRequest{Path: "stale"}, 0, Unreachable},
		{XCAPRequest{Path: "%zz"}, 0, BadPath},
		{XCAPRequest{Path: "no-header", HeaderTimeout: time.Millisecond}, 0, TimedOut},
		{XCAPRequest{Path: "no-body", BodyTimeout: time.Millisecond}, 0, TimedOut},
	} {
		response, err := peers.XCAP(t.Context(), peer, c.request)
		if err == nil && response.Status != c.status || err != nil && err.Failure != c.failure {
			t.Errorf("%+v returned %+v, %v", c.request, response, err)
		}
	}
}

func TestTransientStatuses(t *testing.T) {
	t.Parallel()
	for status, want := range map[int]bool{302: false, 403: false, 404: false, 408: true, 429: true, 500: true} {
		if got := (&XCAPResponse{Status: status}).Transient(); got != want {
			t.Errorf("%d: transient is %t", status, got)
		}
	}
}
