// Package metrics exports a node's metrics to Prometheus.
//
// Events are counted as they happen, and the size of state is read at each
// scrape. Every label value comes from a fixed list or from the settings, so a
// peer cannot add a series.
package metrics

import (
	"io"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"mcxd/internal/peering"
	"mcxd/internal/sipstack/sipobserver"
)

const namespace = "mcxd"

// Metrics is safe for concurrent use.
type Metrics struct {
	SIP, HTTP *Requests

	commits  prometheus.Histogram
	registry *prometheus.Registry
}

// State returns the gauges that are read at each scrape.
type State func() (sipobserver.Counts, []peering.Health)

// New starts every count at zero.
func New(state State) *Metrics {
	registry := prometheus.NewRegistry()
	m := &Metrics{
		registry: registry,
		SIP: newRequests(registry, "sip", "PUBLISH", "SUBSCRIBE", "REGISTER", "MESSAGE", "NOTIFY", "OPTIONS",
			"INVITE", "BYE", "CANCEL", "UPDATE"),
		HTTP: newRequests(registry, "http", "GET", "PUT", "POST", "DELETE", "PATCH", "HEAD"),
		commits: prometheus.NewHistogram(prometheus.HistogramOpts{
			Namespace: namespace, Name: "store_commit_duration_seconds", Buckets: seconds,
			Help: "Time to make one batch of transactions durable.",
		}),
	}
	registry.MustRegister(m.commits, state,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

// Committed times a commit of the store.
func (m *Metrics) Committed(took time.Duration) { m.commits.Observe(took.Seconds()) }

// Handler serves scrapes, a few at a time.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
}

// Counted counts and times the requests that the handler serves. It leaves out peers' probes, which
// would make an idle server look busy.
func (m *Metrics) Counted(handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		start, response := time.Now(), &statusWriter{w, http.StatusOK}
		handler.ServeHTTP(response, r)
		if !peering.IsProbe(r) {
			m.HTTP.Answered(r.Method, response.status, time.Since(start))
		}
	})
}

type statusWriter struct {
	http.ResponseWriter
	status int
}

func (w *statusWriter) WriteHeader(status int) {
	if status >= http.StatusOK {
		w.status = status
	}
	w.ResponseWriter.WriteHeader(status)
}

// WriteString avoids copying a stored document.
func (w *statusWriter) WriteString(text string) (int, error) {
	return io.WriteString(w.ResponseWriter, text)
}

func (w *statusWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(namespace+"_"+name, help, labels, nil)
}

var (
	bindings      = describe("sip_bindings", "Registered contacts.")
	subscriptions = describe("sip_subscriptions", "Subscriptions that are served.")
	connections   = describe("sip_connections", "Open TCP and TLS connections.")
	backlog       = describe("sip_notify_backlog", "Subscriptions whose NOTIFY is yet to be sent or answered.")
	waiting       = describe("sip_requests_waiting", "Requests that are taken but not yet served.")
	peerUp        = describe("peer_up", "1 if the peer's state is up.", "role", "domain", "hop")
	peerState     = describe("peer_state", "1, with the peer's state and its cause.",
		"role", "domain", "hop", "state", "cause")
)

// Describe implements prometheus.Collector.
func (State) Describe(to chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{bindings, subscriptions, connections, backlog, waiting, peerUp, peerState} {
		to <- d
	}
}

// Collect implements prometheus.Collector.
func (s State) Collect(to chan<- prometheus.Metric) {
	gauge := func(d *prometheus.Desc, value int, labels ...string) {
		to <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(value), labels...)
	}
	counts, peers := s()
	gauge(bindings, counts.Bindings)
	gauge(subscriptions, counts.Subscriptions)
	gauge(connections, counts.Connections)
	gauge(backlog, counts.Backlog)
	gauge(waiting, counts.Waiting)
	for _, peer := range peers {
		up := 0
		if peer.State == peering.Up {
			up = 1
		}
		gauge(peerUp, up, string(peer.Role), peer.Domain, string(peer.Hop))
		gauge(peerState, 1, string(peer.Role), peer.Domain, string(peer.Hop), string(peer.State), string(peer.Cause))
	}
}
