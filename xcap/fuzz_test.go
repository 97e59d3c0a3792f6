package xcap

import (
	"net/url"
	"strings"
	"testing"
)

// FuzzPath checks that a path has one canonical spelling, which names the same document.
func FuzzPath(f *testing.F) {
	f.Add("a/users/sip:b%2Fc@x/d/e.xml/%7e~/r/a%5B1%5D")
	f.Add("a/global/")
	f.Fuzz(func(t *testing.T, uri string) {
		document, node, hasNode := cutNodeSelector(uri)
		p, err := parsePath(document)
		if err == nil && hasNode {
			_, err = parseNodeSelector(node, "", "urn:x")
		}
		if err != nil {
			if status := refusalOf(err).Status; status != 400 && status != 404 {
				t.Errorf("%d for %v", status, err)
			}
			return
		}
		if again, err := parsePath(p.String()); err != nil || again != p {
			t.Errorf("%+v came back as %+v, %v", p, again, err)
		}
		if parsed, err := url.Parse("/root/" + p.String()); err != nil || parsed.RawQuery+parsed.Fragment != "" {
			t.Errorf("%q is not just a path: %v", p, err)
		}
		if p.Tree == Users && p.XUI != "" && (Path{AUID: p.AUID, Tree: Users, XUI: p.XUI + "x"}).Contains(p) {
			t.Errorf("%q lies in another user's tree", p)
		}
	})
}

func FuzzEntityTags(f *testing.F) {
	f.Add(`W/"a", "b",c`)
	f.Fuzz(func(t *testing.T, header string) {
		const etag = "b"
		if listsTag([]string{header}, etag, true) && !strings.ContainsAny(header, "*"+etag) {
			t.Error("a tag that is not there matches")
		}
		if !listsTag([]string{header + `, "b"`}, etag, false) ||
			listsTag([]string{header + `, W/"b"`}, etag, false) != listsTag([]string{header}, etag, false) {
			t.Error("a strong tag must match, and a weak one must not")
		}
	})
}
