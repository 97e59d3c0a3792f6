package flow

import (
	"strings"

	"mcxd/internal/conformance/ua"
)

var httpSteps = []kind{on(`(\S+) -> GET (/\S*)(.*)`, (*run).get)}

func (r *run) get(m []string) {
	d, request := r.device(m[0]), &ua.Message{}
	r.begin(d)
	r.override(d, request)
	path, bearer := r.expand(d, m[1]), r.token(d, r.parse(m[2]).take("token"))
	d.sent.answer = r.server().Call("GET", path, bearer, "", request.Headers...)
	if etag := d.sent.answer.Get("ETag"); etag != "" {
		d.etags["http"] = strings.Trim(etag, `"`)
	}
}
