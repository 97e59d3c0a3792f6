package doccache

import (
	"errors"
	"net/url"
	"testing"

	"mcxd/internal/xml/xmltree"
	"mcxd/sip"
)

// FuzzReport checks that a bad xcap-diff body is a 400, and that a document is recognised however
// its path is escaped.
func FuzzReport(f *testing.F) {
	const start, end = `<xcap-diff xmlns="` + diffNS + `">`, "</xcap-diff>"
	f.Add(start+`<document sel="/a/global/b" previous-etag="1" new-etag='W/"2"'/>`+end, "sip:a&b@x")
	f.Fuzz(func(t *testing.T, body, name string) {
		if _, err := readReport(body); err != nil {
			if refusal, ok := errors.AsType[*sip.Refusal](err); !ok || refusal.Status != 400 {
				t.Errorf("not a 400: %v", err)
			}
		}
		r, err := readReport(start + `<document new-etag="1" sel="a/global/` +
			xmltree.Escape(url.PathEscape(name)) + `"/>` + end)
		if err != nil || r.changes || len(r.etags) != 1 || r.etags["a/global/"+name] != "1" {
			t.Errorf("the report on %q is %+v, %v", name, r, err)
		}
	})
}
