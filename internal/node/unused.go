package node

import (
	"net"
	"net/http"
	"sync"
)

// closeUnusedAtShutdown ends the connections that have brought no request yet.
// Browsers and peers open such spares, and Shutdown would wait 5 s for each.
func closeUnusedAtShutdown(server *http.Server) {
	var (
		mu       sync.Mutex
		unused   = map[net.Conn]struct{}{}
		stopping bool
	)
	next := server.ConnState
	server.ConnState = func(conn net.Conn, state http.ConnState) {
		next(conn, state)
		mu.Lock()
		defer mu.Unlock()
		switch {
		case state != http.StateNew:
			delete(unused, conn)
		case stopping:
			socketOf(conn).Close()
		default:
			unused[conn] = struct{}{}
		}
	}
	server.RegisterOnShutdown(func() {
		mu.Lock()
		defer mu.Unlock()
		stopping = true
		for conn := range unused {
			socketOf(conn).Close()
		}
	})
}
