package node

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"
)

func TestShutdownClosesAConnectionWithoutARequest(t *testing.T) {
	accepted := make(chan struct{})
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			close(accepted)
		}
	}
	closeUnusedAtShutdown(server.Config)
	server.Start()
	defer server.Close()
	spare, err := net.Dial("tcp", server.Listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer spare.Close()
	<-accepted
	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Second) // net/http itself gives such a connection 5 s
	defer cancel()
	if err := server.Config.Shutdown(ctx); err != nil {
		t.Error(err)
	}
}
