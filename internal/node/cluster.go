package node

import (
	"errors"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/admin"
	"mcxd/internal/auth/digestauth"
	"mcxd/internal/clusterbus"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/store"
)

// clustering is what a node shares with others beside the store. It is empty with Pebble.
type clustering struct {
	bus    *clusterbus.Bus
	nonces *digestauth.Nonces
}

func (n *Node) joinClusterBus() error {
	if !n.store.Clustered() {
		return nil
	}
	key, err := n.store.RandomSecret("nonce-key")
	if err != nil {
		return err
	}
	listen := n.config.Cluster.Listen
	if !listen.IsValid() {
		listen = netip.AddrPortFrom(n.config.SIP.Listen.Addr(), 0)
	}
	n.bus, err = clusterbus.Listen(clusterbus.Config{
		Store: n.store, Listen: listen, Silence: n.config.Cluster.Lease * 3 / 4, Log: n.log,
	})
	if failed, ok := errors.AsType[*net.OpError](err); ok && failed.Op == "listen" {
		return listenError("cluster.listen", listen, err)
	} else if err != nil {
		return err
	}
	n.nonces = digestauth.Shared(key, n.bus)
	n.onStart(n.bus.Start)
	n.onClose(n.bus.Close)
	return nil
}

// syncFirst lets a request see every write that any node has acknowledged. Without the
// database a write is refused, and a read gets this node's state with a Warning (RFC 7234 5.5.1).
func (n *Node) syncFirst(next http.Handler) http.Handler {
	if !n.store.Clustered() {
		return next
	}
	sampled := n.log.Sample(&zerolog.BurstSampler{Burst: 10, Period: time.Second})
	unavailable := refusallog.Logged(sampled, "store-unavailable", http.HandlerFunc(refuseWrite))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case n.store.Sync() == nil:
		case r.Method == http.MethodGet || r.Method == http.MethodHead:
			w.Header().Set("Warning", `110 - "Response is Stale"`)
		default:
			unavailable.ServeHTTP(w, r)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func refuseWrite(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Retry-After", "5")
	refusallog.Explain(r.Context(), "", store.ErrUnavailable.Error())
	if !strings.HasPrefix(r.URL.Path, admin.Prefix+"/") {
		http.Error(w, store.ErrUnavailable.Error(), http.StatusServiceUnavailable)
		return
	}
	admin.Refuse(http.StatusServiceUnavailable, "%v", store.ErrUnavailable).Send(w)
}
