package node

import (
	"cmp"
	"net/http"
	"strings"
	"time"

	"mcxd/internal/mc/sipbody"
	"mcxd/internal/observe/metrics"
	"mcxd/internal/observe/trace"
	"mcxd/internal/peering"
	"mcxd/internal/sipstack/sipobserver"
	"mcxd/internal/store"
)

// monitoring is the node's trace and metrics.
type monitoring struct {
	trace   *trace.Trace // nil while it is off
	metrics *metrics.Metrics
}

func (n *Node) startMonitoring() error {
	if settings := n.config.Trace; settings.Enabled {
		n.trace = trace.New(settings.Size)
	}
	n.metrics = metrics.New(func() (sipobserver.Counts, []peering.Health) { return n.sip.Counts(), n.peers.Health() })
	n.store.Observe(func(commit store.Commit) { n.metrics.Committed(commit.Took) })
	n.routes.mount("/metrics", n.metrics.Handler())
	return nil
}

func (n *Node) sipObserver() sipobserver.Observer { return sipObserver(n.monitoring) }

type sipObserver monitoring

func (o sipObserver) Tracing() bool                 { return o.trace != nil }
func (o sipObserver) Message(m sipobserver.Message) { o.trace.AddSIP(m) }

func (o sipObserver) Answered(method string, status int, latency time.Duration) {
	o.metrics.SIP.Answered(method, status, latency)
}

// tracedRoutes traces only XCAP, so the console's polling and the logins stay out of the trace.
func (n *Node) tracedRoutes() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if n.trace != nil && strings.HasPrefix(r.URL.Path, xcapPath) {
			n.trace.Serve(&n.routes, w, r, n.claimedCaller(r))
		} else {
			n.routes.ServeHTTP(w, r)
		}
	})
}

// claimedCaller names a request's sender for the trace. It authorises nothing.
func (n *Node) claimedCaller(r *http.Request) string {
	if raw, ok := sipbody.Bearer(r.Header.Get("Authorization")); ok {
		if claims, err := n.verifier.Verify(raw); err == nil {
			return string(cmp.Or(claims.Users[:]...))
		}
	}
	return strings.Trim(r.Header.Get("X-3GPP-Asserted-Identity"), `"<>`)
}

// traced adds the node's own HTTP requests to the trace.
func (n *Node) traced(next http.RoundTripper) http.RoundTripper {
	if n.trace == nil {
		return next
	}
	return n.trace.Carry(next)
}
