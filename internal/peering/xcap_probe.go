package peering

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"mcxd/internal/mc/ident"
)

const (
	// probePath is the one document that every XCAP server has (RFC 4825 12).
	probePath     = "xcap-caps/global/index"
	probeInterval = 2 * time.Second
	probeTimeout  = 5 * time.Second
)

// IsProbe reports whether a request is like those of ProbeXCAP.
func IsProbe(r *http.Request) bool {
	return r.Method == http.MethodHead && strings.HasSuffix(r.URL.Path, "/"+probePath)
}

// ProbeXCAP checks the XCAP server of each peer, in the name of self, until the context ends.
func (p *Peers) ProbeXCAP(ctx context.Context, self ident.URI) {
	var probes sync.WaitGroup
	for _, link := range p.xcap {
		probes.Go(func() { link.Probe(ctx, probeInterval, func() { p.probeXCAP(ctx, link, self) }, func() {}) })
	}
	probes.Wait()
}

func (p *Peers) probeXCAP(ctx context.Context, link *Link, self ident.URI) {
	result, began := Result{Method: http.MethodHead}, time.Now()
	response, err := p.sendXCAP(ctx, link.peer, XCAPRequest{
		Method: http.MethodHead, Path: probePath, As: Assert(self), HeaderTimeout: probeTimeout,
	})
	switch {
	case ctx.Err() != nil:
		return
	case err == nil:
		result = response.result(http.MethodHead)
	case err.Failure == TimedOut:
		result.Err = fmt.Errorf("no response came within %s", probeTimeout)
	default:
		result.Err = err
	}
	result.Probe = began
	link.Note(result)
}
