package xcap_test

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"mcxd/internal/store"
	"mcxd/internal/test/testenv"
	"mcxd/internal/test/xcaptest"
	"mcxd/xcap"
)

const (
	index     = "notes/users/ann/index"
	notesType = "application/xml"
	el        = xcaptest.ElementType
	att       = xcaptest.AttributeType
	open      = `<notes xmlns="urn:example:notes" xmlns:o="urn:example:other">`
	sample    = open + "\n <a n='1'/>\n <a n=\"2\">two</a>\n <!-- c -->\n <b n=\"1\"/>\n</notes>"
)

type fixture struct {
	xcaptest.Client
	server *xcap.Server[user]
	disk   *store.Memory
}

func newFixture(t testing.TB, body string) fixture {
	disk := new(store.Memory)
	st := disk.Open()
	t.Cleanup(func() { st.Close() })
	server, err := newNotesServer(st)
	if err != nil {
		t.Fatal(err)
	}
	f := fixture{xcaptest.Client{T: t, Handler: server, Root: "/root/"}, server, disk}
	if body != "" {
		f.Put(index, notesType, body).Want(201)
	}
	return f
}

func node(selector string) string { return xcaptest.Node(index, selector) }

func TestDocumentLifeCycle(t *testing.T) {
	f := newFixture(t, "")
	f.Get(index).Want(404, "no document")
	saved := "\uFEFF<!-- mine -->\r\n<x:notes   xmlns:x='urn:example:notes'>&#233;<![CDATA[<]]></x:notes >\r\n"
	first := f.Put(index, "Application/XML; charset=UTF-8", saved).Want(201).ETag()
	got := f.Get("/notes/users/%41nn/index").Is(saved)
	if got.ETag() != first || got.Header.Get("Content-Type") != notesType {
		t.Errorf("headers %v, want the ETag %s", got.Header, first)
	}
	if second := f.Put(index, notesType, sample).Want(200).ETag(); second == first || second == "" {
		t.Errorf("the ETag went from %q to %q", first, second)
	}
	f.Delete(index).Want(200)
	f.Delete(index).Want(404)
	f.Get(index).Want(404)
}

func TestGetNodes(t *testing.T) {
	const body = open + `<a n="1" o:n="x &amp; y" xml:lang="en"/><a n="a/b]//../c"/><a n='say "hi"'/><a n="it's"/>` +
		`<o:a><p:c xmlns:p="urn:(p)" xmlns:o="urn:inner"/></o:a></notes>`
	f := newFixture(t, body)
	const other = "?xmlns(q=urn:example:other)"
	for selector, want := range map[string]string{
		`notes`:                             body,
		`*/*[2]`:                            `<a n="a/b]//../c"/>`,
		`notes/a[04]`:                       `<a n="it's"/>`,
		`notes/a[@n="a/b]//../c"]`:          `<a n="a/b]//../c"/>`,
		`notes/a[@n='say "hi"']`:            `<a n='say "hi"'/>`,
		`notes/a[@n="say &quot;hi&#34;"]`:   `<a n='say "hi"'/>`,
		`notes/*[4][@n="it's"]`:             `<a n="it's"/>`,
		`notes/a[1]/@n`:                     `"1"`,
		`notes/a[3]/@n`:                     `'say "hi"'`,
		`notes/a[@xml:lang="en"]/@xml:lang`: `"en"`,
		`notes/a[1]/@q:n` + other:           `"x &amp; y"`,
		`notes/q:a/*/namespace::*` + other:  `<p:c xmlns:p="urn:(p)" xmlns:o="urn:inner" xmlns="urn:example:notes"/>`,
		`notes/q:a/r:c?xmlns(q=urn:old)xmlns(q=urn%3Aexample%3Aother)%20else(where)` +
			`xmlns(r=urn:%5E(p%5E))`: `<p:c xmlns:p="urn:(p)" xmlns:o="urn:inner"/>`,
	} {
		f.Get(node(selector)).Is(want)
	}
	f.Get(index + `/%7E%7e/notes/a[@n="1"]/@n`).Is(`"1"`)
	for selector, want := range map[string]string{
		`notes`: el, `notes/a[1]/@n`: att, `notes/namespace::*`: "application/xcap-ns+xml",
	} {
		if got := f.Get(node(selector)).Header.Get("Content-Type"); got != want {
			t.Errorf("%s has the type %s", selector, got)
		}
	}
	for _, selector := range []string{
		`other`, `notes/a`, `notes/a[0]`, `notes/a[5]`, `notes/a[99999999999999999999]`, `notes/a[2][@n="1"]`,
		`notes/a[1]/@m`, `notes/q:a[2]` + other, `notes/a[1]/text()`, `notes/child::a`,
		`notes/a[last()]`, `notes/a[position()=1]`, `notes/a[child::b]`, `notes/a[1][last()]`, `notes/a[@n=name()]`,
	} {
		f.Get(node(selector)).Want(404)
	}
	for _, selector := range []string{
		``, `@n`, `notes/`, `notes//a`, `notes/a[`, `notes/a[]`, `notes/a[-1]`, `notes/a[@n=1]`,
		`notes/a[@n="1]`, `notes/a[@n="<"]`,
		`notes/a[@n="1"][1]`, `notes/a[1]x`, `notes/@n/a`, `notes/o:a`, `notes/q:a?xmlns(q=urn:x`,
		`notes/q:a?xmlns(q=)`, `notes?%zz`,
	} {
		f.Get(node(selector)).Want(400, "malformed")
	}
}

// The positions are those of RFC 4825 8.2.3. Every other byte must stay.
func TestPutNodes(t *testing.T) {
	const x = `<a n="x"/>`
	for _, c := range []struct {
		selector, body string
		status         int
		old, now       string
	}{
		{`notes/a[@n="x"]`, x, 201, "two</a>", "two</a>" + x},
		{`notes/a[3]`, x, 201, "two</a>", "two</a>" + x},
		{`notes/a[2][@n="x"]`, x, 201, "'1'/>", "'1'/>" + x},
		{`notes/a[1][@n="x"]`, x, 201, "<a n='1'", x + "<a n='1'"},
		{`notes/b[1][@n="x"]`, `<b n="x"/>`, 201, "<b ", `<b n="x"/><b `},
		{`notes/c`, "\uFEFF<?xml version='1.0'?>\r\n<c/>\r\n", 201, "</notes>", "<c/></notes>"},
		{`notes/c[1]`, `<c/>`, 201, "</notes>", "<c/></notes>"},
		{`notes/*[@n="x"]`, x, 201, "</notes>", x + "</notes>"},
		{`notes/*[1][@n="x"]`, `<b n="x"/>`, 201, "<a n='1'", `<b n="x"/><a n='1'`},
		{`notes/*[3][@n="x"]`, `<b n="x"/>`, 201, "two</a>", `two</a><b n="x"/>`},
		{`notes/*[4]`, x, 201, `<b n="1"/>`, `<b n="1"/>` + x},
		{`notes/b/q:c?xmlns(q=urn:example:other)`, `<o:c/>`, 201, `<b n="1"/>`, `<b n="1"><o:c/></b>`},
		{`notes/a[2]`, x, 200, `<a n="2">two</a>`, x},
		{`notes/*[3]`, x, 200, `<b n="1"/>`, x},
		{`notes`, `<notes xmlns="urn:example:notes"/>`, 200, sample, `<notes xmlns="urn:example:notes"/>`},
		{`notes/a[1]/@n`, `"it's"`, 200, `'1'`, `"it's"`},
		{`notes/b/@m`, `'a "b" &lt;'`, 201, `<b n="1"`, `<b n="1" m='a "b" &lt;'`},
		{`notes/b/@m`, "bare\n", 201, `<b n="1"`, `<b n="1" m="bare"`},
		{`notes/a[2]/@m`, "", 201, `n="2"`, `n="2" m=""`},
		{`notes/b/@xml:lang`, `"en"`, 201, `<b n="1"`, `<b n="1" xml:lang="en"`},
		{`notes/b/@q:m?xmlns(q=urn:example:other)`, `"1"`, 201, `<b n="1"`, `<b n="1" o:m="1"`},
		{`notes/b/@o:m?xmlns(o=urn:new)`, `"1"`, 201, `<b n="1"`, `<b n="1" xmlns:o_="urn:new" o_:m="1"`},
	} {
		f := newFixture(t, sample)
		mediaType := el
		if strings.Contains(c.selector, "/@") {
			mediaType = att
		}
		etag := f.Put(node(c.selector), mediaType, c.body).Want(c.status).ETag()
		want := strings.Replace(sample, c.old, c.now, 1)
		if got := f.Get(index).Is(want).ETag(); got != etag {
			t.Errorf("%s: the PUT gave the ETag %s, and the GET %s", c.selector, etag, got)
		}
		f.Put(node(c.selector), mediaType, c.body).Want(200)
		f.Get(index).Is(want)
	}
}

func TestDeleteNodes(t *testing.T) {
	for selector, gone := range map[string]string{
		`notes/a[@n="1"]`: `<a n='1'/>`, `notes/a[2]`: `<a n="2">two</a>`, `notes/*[3]`: `<b n="1"/>`,
		`notes/a[1][@n="1"]`: `<a n='1'/>`, `notes/a[@n="2"]/@n`: ` n="2"`,
	} {
		f := newFixture(t, sample)
		etag := f.Delete(node(selector)).Want(200).ETag()
		if f.Get(index).Is(strings.Replace(sample, gone, "", 1)).ETag() != etag {
			t.Errorf("%s: the DELETE gave another ETag than the GET", selector)
		}
		f.Delete(node(selector)).Want(404)
	}
}

func TestConflictsChangeNothing(t *testing.T) {
	f := newFixture(t, sample)
	etag := f.Get(index).ETag()
	deep := strings.Repeat("<c>", 100) + strings.Repeat("</c>", 100)
	refusals := []xcaptest.Response{
		f.Put(index, notesType, "<notes>\n<a></notes>").Conflict("not-well-formed", "line 2"),
		f.Put(index, notesType, "").Conflict("not-well-formed"),
		f.Put(index, notesType, "<!DOCTYPE notes><notes/>").Conflict("not-well-formed", "DOCTYPE"),
		f.Put(index, notesType, "<notes>"+deep+"</notes>").Conflict("not-well-formed", "100 deep"),
		f.Put(index, notesType, "\xFF\xFE<\x00").Conflict("not-utf-8", "UTF-16LE"),
		f.Put(index, notesType+";charset=ISO-8859-1", sample).Conflict("not-utf-8", "ISO-8859-1"),
		f.Put(index, notesType, "<other/>").Conflict("schema-validation-error"),
		f.Put(node(`*`), el, "<other/>").Conflict("schema-validation-error"),
		f.Put(node(`notes/c`), el, "<c>\xE9</c>").Conflict("not-utf-8"),
		f.Put(node(`notes/c`), el, "<c/><c/>").Conflict("not-xml-frag"),
		f.Put(node(`notes/c`), el, "text").Conflict("not-xml-frag"),
		f.Put(node(`notes/c`), el, "<p:c/>").Conflict("not-xml-frag", "xmlns:p"),
		f.Put(node(`notes/b/@n`), att, `"a<b"`).Conflict("not-xml-att-value"),
		f.Put(node(`notes/b/@n`), att, `1" m="2`).Conflict("not-xml-att-value"),
		f.Put(node(`notes/b/@n`), att, `"1" m="2"`).Conflict("not-xml-att-value"),
		f.Put(node(`notes/b/@n`), att, "\xE9").Conflict("not-utf-8"),
		f.Put(node(`notes/a[@n="1"]/c/d`), el, "<d/>").Conflict("no-parent",
			"<ancestor>http://xcap.example/root/"+node(`notes/a[@n="1"]`)+"</ancestor>"),
		f.Put(node(`notes/a/c`), el, "<c/>").Conflict("no-parent", "more than one"),
		f.Put(node(`notes/c/@n`), att, `"1"`).Conflict("no-parent"),
		f.Put(xcaptest.Node("notes/users/ann/absent", `notes/c`), el, "<c/>").Conflict("no-parent"),
		f.Put(node(`notes/a[@n="3"]`), el, `<a n="4"/>`).Conflict("cannot-insert"),
		f.Put(node(`notes/a[@n="1"]`), el, `<a n="4"/>`).Conflict("cannot-insert"),
		f.Put(node(`notes/a[1]`), el, `<c/>`).Conflict("cannot-insert"),
		f.Put(node(`notes/c`), el, `<c xmlns=""/>`).Conflict("cannot-insert", "namespace"),
		f.Put(node(`notes/a[4]`), el, `<a/>`).Conflict("cannot-insert", "1..3"),
		f.Put(node(`notes/b/c[2]`), el, `<c/>`).Conflict("cannot-insert"),
		f.Put(node(`notes/b/c[0]`), el, `<c/>`).Conflict("cannot-insert"),
		f.Put(node(`notes/a`), el, `<a/>`).Conflict("cannot-insert", "more than one"),
		f.Put(node(`second`), el, `<second/>`).Conflict("cannot-insert"),
		f.Put(node(`notes/c`), el, deep).Conflict("cannot-insert", "100 deep"),
		f.Put(node(`notes/a[@n="1"]/@n`), att, `"9"`).Conflict("cannot-insert"),
		f.Put(node(`notes/b/@xmlns`), att, `"urn:example:notes"`).Conflict("cannot-insert"),
		f.Delete(node(`notes/a[1]`)).Conflict("cannot-delete"),
		f.Delete(node(`notes`)).Conflict("cannot-delete"),
	}
	if f.Get(index).Is(sample).ETag() != etag {
		t.Error("a refused request changed the ETag")
	}
	for _, refusal := range refusals {
		if got := refusal.Header.Get("Content-Type"); got != "application/xcap-error+xml" {
			t.Errorf("a conflict has the type %s", got)
		}
		testenv.Validate(t, "xcap/xcap-error.xsd", []byte(refusal.Body))
	}
}

func TestOtherRefusals(t *testing.T) {
	f := newFixture(t, sample)
	for _, uri := range []string{
		"", "unknown/users/ann/index", "notes/people/ann/index", "notes/users/index", "notes/users/ann/",
		"notes/users/ann/../ann/index",
	} {
		f.Get(uri).Want(404)
	}
	f.Get("notes/users/ben/index").Want(403, "not ann's")
	f.Put("notes/users/ben/index", "text/plain", "junk").Want(403)
	f.Put(index, "text/plain", sample).Want(415, notesType)
	f.Put(node("notes/c"), notesType, "<c/>").Want(415, el)
	f.With("Content-Encoding", "gzip").Put(index, notesType, sample).Want(415, "gzip")
	for want, response := range map[string]xcaptest.Response{
		"GET, HEAD, PUT, DELETE": f.Do("POST", index, notesType, sample),
		"GET, HEAD":              f.Delete(node("notes/namespace::*")),
	} {
		if got := response.Want(405).Header.Get("Allow"); got != want {
			t.Errorf("Allow is %q, want %q", got, want)
		}
	}
	f.disk.Fail(errors.New("disk full"))
	f.Delete(index).Want(503, "nothing was changed")
	f.Get(index).Is(sample)
}

func TestLimits(t *testing.T) {
	f := newFixture(t, sample)
	half := "<c>" + strings.Repeat("x", 1<<19) + "</c>"
	f.Put(index, notesType, "<notes>"+half+half+"</notes>").Want(413, "1048576 bytes")
	f.Put(index, notesType, "<notes>"+strings.Repeat("<a/>", 110_000)+"</notes>").Want(413, "tags")
	f.Put(node("notes/c[1]"), el, half).Want(201)
	f.Put(node("notes/c[2]"), el, half).Want(413)
	f.Get(node(strings.Repeat("a/", 8192/2) + "a")).Want(414)

	chunked := f.Client
	chunked.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.ContentLength = -1
		f.server.ServeHTTP(w, r)
	})
	chunked.Put(index, notesType, "<notes>"+half+half+"</notes>").Want(413)
	chunked.Put(index, notesType, sample).Want(200)
}

func TestConditions(t *testing.T) {
	f := newFixture(t, "")
	f.With("If-Match", "*").Delete(index).Want(404)
	f.With("If-Match", "*").Put(index, notesType, sample).Want(412)
	etag := f.With("If-None-Match", "*").Put(index, notesType, sample).Want(201).ETag()
	quoted := `"` + etag + `"`
	f.With("If-None-Match", "*").Put(index, notesType, sample).Want(412)
	f.With("If-None-Match", "*").Put(node("notes/c"), el, "<c/>").Want(412) // RFC 4825 8.2.6
	for _, uri := range []string{index, node("notes/b")} {
		for _, tags := range []string{quoted, etag, `"x", W/` + quoted, "*"} {
			if got := f.With("If-None-Match", tags).Get(uri).Want(304); got.ETag() != etag || got.Body != "" {
				t.Errorf("304 with the ETag %q and the body %q", got.ETag(), got.Body)
			}
		}
		f.With("If-None-Match", `"x"`).Get(uri).Want(200)
		for _, stale := range []string{`"x"`, "W/" + quoted, ""} {
			f.With("If-Match", stale).Get(uri).Want(412)
			f.With("If-Match", stale).Delete(uri).Want(412)
			f.With("If-Match", stale).Put(uri, el, "<b/>").Want(412)
		}
	}
	f.With("If-Match", `"x", `+quoted).Put(node("notes/c"), el, "<c/>").Want(201)
	f.With("If-Match", quoted).Delete(index).Want(412)
}

func TestConcurrentWrites(t *testing.T) {
	const writers = 24
	f := newFixture(t, sample)
	conditional := f.With("If-Match", f.Get(index).ETag())
	var (
		all sync.WaitGroup
		won atomic.Int32
	)
	for range writers {
		all.Go(func() {
			if conditional.Put(index, notesType, sample).Status == 200 {
				won.Add(1)
			}
		})
	}
	if all.Wait(); won.Load() != 1 {
		t.Errorf("%d writers won with the same If-Match", won.Load())
	}
	for i := range writers {
		all.Go(func() { f.Put(node(fmt.Sprintf(`notes/c[@n="%d"]`, i)), el, fmt.Sprintf(`<c n="%d"/>`, i)).Want(201) })
	}
	all.Wait()
	if got := strings.Count(f.Get(index).Body, "<c "); got != writers {
		t.Errorf("%d of %d edits are left", got, writers)
	}
}

func TestCapabilities(t *testing.T) {
	f := newFixture(t, "")
	const caps = "xcap-caps/global/index"
	body := f.Get(caps).Want(200, "<auid>notes</auid>", "<auid>xcap-caps</auid>",
		"<namespace>urn:example:notes</namespace>").Body
	f.Get(xcaptest.Node(caps, "xcap-caps/auids/auid[1]")).Is("<auid>notes</auid>")
	f.Get("xcap-caps/global/other").Want(404)
	f.Delete(caps).Want(405)
	testenv.Validate(t, "xcap/xcap-caps.xsd", []byte(body))
}

func TestImportStoresAllOrNothing(t *testing.T) {
	f := newFixture(t, sample)
	const fresh = "notes/users/ann/fresh"
	importing := func(second string) error {
		return f.server.Import("ann", map[string]string{fresh: sample, second: sample})
	}
	for _, second := range []string{index, "notes/users/ben/index", "xcap-caps/global/index", "nothing"} {
		if importing(second) == nil {
			t.Errorf("%s was imported", second)
		}
		f.Get(fresh).Want(404)
	}
	if err := importing(fresh + "2"); err != nil {
		t.Error(err)
	}
	f.Get(fresh).Is(sample)
}
