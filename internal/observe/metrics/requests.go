package metrics

import (
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// seconds runs from 100 µs to 6.6 s.
var seconds = prometheus.ExponentialBuckets(100e-6, 2, 17)

const statuses = 700

// ownSeries is the statuses that have a series of their own. A peer can choose
// one that we relay, so the others are counted by their class.
var ownSeries = []int{
	200, 201, 202, 204, 302, 303, 304, 400, 401, 403, 404, 405, 406, 407, 408, 409, 412, 413, 415, 416,
	420, 422, 423, 429, 480, 481, 486, 487, 488, 489, 491, 500, 501, 502, 503, 504, 513, 603,
}

// Requests counts and times the requests of one protocol.
type Requests struct {
	methods []string // the last stands for all others
	series  []methodSeries
	total   *prometheus.CounterVec
}

// methodSeries caches a method's series, so that a request need not look up its labels.
type methodSeries struct {
	latency  prometheus.Observer
	byStatus [statuses]atomic.Pointer[prometheus.Counter]
}

func newRequests(registry prometheus.Registerer, protocol string, methods ...string) *Requests {
	latency := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Namespace: namespace, Subsystem: protocol, Name: "request_duration_seconds", Buckets: seconds,
		Help: "Time from a request to its final response.",
	}, []string{"method"})
	r := &Requests{methods: append(methods, "other"), total: prometheus.NewCounterVec(prometheus.CounterOpts{
		Namespace: namespace, Subsystem: protocol, Name: "requests_total", Help: "Requests answered.",
	}, []string{"method", "result", "status"})}
	registry.MustRegister(latency, r.total)
	r.series = make([]methodSeries, len(r.methods))
	for i, method := range r.methods {
		r.series[i].latency = latency.WithLabelValues(method)
		r.counter(i, 200) // so that a rate has a zero to start from
	}
	return r
}

// Answered counts a request. It allocates only for the first request with that method and status.
func (r *Requests) Answered(method string, status int, latency time.Duration) {
	i := slices.Index(r.methods, method)
	if i < 0 {
		i = len(r.methods) - 1
	}
	r.counter(i, min(max(status, 0), statuses-1)).Inc()
	r.series[i].latency.Observe(latency.Seconds())
}

func (r *Requests) counter(method, status int) prometheus.Counter {
	slot := &r.series[method].byStatus[status]
	if known := slot.Load(); known != nil {
		return *known
	}
	label := strconv.Itoa(status/100) + "xx"
	if slices.Contains(ownSeries, status) {
		label = strconv.Itoa(status)
	}
	counter := r.total.WithLabelValues(r.methods[method], resultOf(status), label)
	slot.Store(&counter)
	return counter
}

func resultOf(status int) string {
	switch {
	case status < 400:
		return "ok"
	case status == 401 || status == 407:
		return "challenged"
	case status/100 == 5:
		return "failed"
	}
	return "refused"
}
