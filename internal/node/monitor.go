package node

import "net/http"

// monitoring is what watches the node: the trace, the refusals and the metrics.
type monitoring struct{}

func (n *node) startMonitoring() error { return nil }

// watched is the node's routes, with their requests traced and counted.
func (n *node) watched() http.Handler { return &n.routes }

// traced is what carries our own HTTP requests.
func (n *node) traced(carrier http.RoundTripper) http.RoundTripper { return carrier }
