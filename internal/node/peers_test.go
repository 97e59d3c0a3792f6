package node

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"mcxd/internal/store"
)

func TestNoHTTPRequestLeavesForALostLease(t *testing.T) {
	peer, st := httptest.NewServer(http.NotFoundHandler()), new(store.Memory).Open()
	defer peer.Close()
	defer st.Close()
	for owner, leaves := range map[store.NodeID]bool{st.Node(): true, "dead": false} {
		request, _ := http.NewRequestWithContext(store.WithOwner(t.Context(), owner), http.MethodGet, peer.URL, nil)
		response, err := leaseGuard{st, peer.Client().Transport}.RoundTrip(request)
		if err == nil {
			response.Body.Close()
		}
		if leaves != (err == nil) {
			t.Errorf("for the owner %q: %v", owner, err)
		}
	}
}
