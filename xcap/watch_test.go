package xcap_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"mcxd/internal/test/testenv"
	"mcxd/internal/test/xcaptest"
	"mcxd/xcap"
)

// subscriber asks its watch for changes only when woken, as a notifier does.
type subscriber struct {
	t     *testing.T
	watch *xcap.Watch[user]
	woken chan struct{}
	sent  []string
}

func (f fixture) subscribe(t *testing.T, mode xcap.Mode, uris ...string) *subscriber {
	s := &subscriber{t: t, woken: make(chan struct{}, 1)}
	s.watch = f.server.Watch("ann", uris, mode, func() {
		select {
		case s.woken <- struct{}{}:
		default:
		}
	})
	t.Cleanup(s.watch.Close)
	return s
}

func (s *subscriber) next(full bool) []*xcaptest.DOM {
	if !full && len(s.woken) == 0 {
		return nil
	} else if !full {
		<-s.woken
	}
	body := s.watch.Next(full)
	if body != "" {
		s.sent = append(s.sent, body)
	}
	return xcaptest.Reports(s.t, body)
}

// want compares the reports, each written as its name, attributes and text.
func (s *subscriber) want(full bool, want ...string) {
	s.t.Helper()
	var got []string
	for _, r := range s.next(full) {
		got = append(got, strings.Join(strings.Fields(fmt.Sprint(r.Name.Local, " ", r.Attr("sel"), " ",
			r.Attr("previous-etag"), ">", r.Attr("new-etag"), " ", r.Attr("exists"), " ", r.Text(), " ",
			len(r.Elements()))), " "))
	}
	if !slices.Equal(got, want) {
		s.t.Errorf("reports\n%q, want\n%q", got, want)
	}
}

func (s *subscriber) validate() {
	for _, body := range s.sent {
		testenv.Validate(s.t, "xcap/xcap-diff.xsd", []byte(body))
	}
}

func TestWatchDocument(t *testing.T) {
	f := newFixture(t, "")
	const spelt = "http://other.example/root/notes/users/%41NN/index"
	s := f.subscribe(t, xcap.ParseMode("unheard-of"), spelt, "notes/users/ben/index", "unknown/global/index")
	s.want(true)
	first := f.Put(index, notesType, sample).ETag()
	s.want(false, "document "+spelt+" >"+first+" 0")
	f.Put(node("notes/c"), el, "<c/>")
	third := f.Put(node("notes/d"), el, "<d/>").ETag()
	s.want(false, "document "+spelt+" "+first+">"+third+" 0")
	s.want(true, "document "+spelt+" >"+third+" 0")
	f.Delete(index)
	s.want(false, "document "+spelt+" "+third+"> 0")

	s.watch.Close()
	if f.Put(index, notesType, sample); len(s.woken) > 0 {
		t.Error("a closed watch was woken")
	}
	s.validate()
}

func TestWatchCollection(t *testing.T) {
	f := newFixture(t, sample)
	etag := f.Get(index).ETag()
	s := f.subscribe(t, xcap.NoPatching, "notes/users/ANN/", "notes/", "notes/global/")
	s.want(true, "document notes/users/ANN/index >"+etag+" 0", "document "+index+" >"+etag+" 0")
	added := f.Put("notes/users/ann/a%2Fb%20c", notesType, sample).ETag()
	s.want(false, "document notes/users/ann/a%2Fb%20c >"+added+" 0", "document notes/users/ANN/a%2Fb%20c >"+added+" 0")
	f.Delete(index)
	s.want(false, "document "+index+" "+etag+"> 0", "document notes/users/ANN/index "+etag+"> 0")
	s.validate()
}

func TestWatchNodes(t *testing.T) {
	f := newFixture(t, sample)
	element, attribute := node("notes/c"), index+`/~~/notes/a[@n="2"]/@m`
	s := f.subscribe(t, xcap.Patching, element, attribute)
	s.want(true)
	f.Put(element, el, "<c><o:d/></c>")
	want := xcaptest.Parse(t, open+"<c><o:d/></c></notes>").Elements()[0].Elements()[0]
	if got := s.next(false)[0].Elements()[0]; got.String() != want.String() {
		t.Errorf("the element is %v, want %v", got, want)
	}
	f.Put(attribute, att, `"a&lt;b"`)
	s.want(false, "attribute "+attribute+" > a<b 0")
	f.Delete(node("notes/b"))
	s.want(false)
	s.want(true, "element "+element+" > 1", "attribute "+attribute+" > a<b 0")
	f.Put(element, el, "<c>"+strings.Repeat("x", 600_000)+"</c>")
	s.want(false, "element "+element+" > true 0")
	f.Delete(index)
	s.want(false, "element "+element+" > false 0", "attribute "+attribute+" > false 0")
	s.validate()
}

// replica is a subscriber's copy of a document.
type replica struct {
	doc  *xcaptest.DOM
	etag string
}

func (r *replica) apply(t *testing.T, reports []*xcaptest.DOM) {
	t.Helper()
	for _, report := range reports {
		if previous := report.Attr("previous-etag"); previous != r.etag {
			t.Fatalf("a patch is for %q, but the subscriber has %q", previous, r.etag)
		}
		r.doc.Patch(t, report)
		r.etag = report.Attr("new-etag")
	}
}

func (r *replica) check(t *testing.T, stored xcaptest.Response) {
	t.Helper()
	if want := xcaptest.Parse(t, stored.Body); r.doc.String() != want.String() || r.etag != stored.ETag() {
		t.Errorf("patching gave %s %v\nbut stored is %s %v", r.etag, r.doc, stored.ETag(), want)
	}
}

func TestPatchesGiveTheStoredDocument(t *testing.T) {
	for mode, reports := range map[xcap.Mode]int{xcap.Patching: 7, xcap.Aggregate: 1} {
		f := newFixture(t, sample)
		s := f.subscribe(t, mode, index)
		copied := replica{xcaptest.Parse(t, sample), s.next(true)[0].Attr("new-etag")}
		f.Put(index, notesType, sample).Want(200)
		f.Put(index, notesType, strings.Replace(sample, "two</a>\n <!-- c -->", "2</a>\n <?pi?>\n <o:c/>", 1)).Want(200)
		f.Put(node(`notes/a[1][@n="0"]`), el, `<a n="0"><o:d/></a>`).Want(201)
		f.Put(node(`notes/b/@p:m?xmlns(p=urn:example:other)`), att, `"&#10;"`).Want(201)
		f.Put(node(`notes/b/@n`), att, `"2"`).Want(200)
		f.Delete(node(`notes/a[@n="1"]`)).Want(200)
		f.Delete(node(`notes/a[2]/@n`)).Want(200)
		got := s.next(false)
		if len(got) != reports {
			t.Errorf("%s: %d reports, want %d", mode, len(got), reports)
		}
		copied.apply(t, got)
		copied.check(t, f.Get(index))

		big := f.Put(node("notes/big"), el, "<big>"+strings.Repeat("x", 50_000)+"</big>").ETag()
		s.want(false, "document "+index+" "+copied.etag+">"+big+" 0")
		s.validate()
	}
}

// A subscriber that reads while others write, or falls far behind, never gets
// a patch for a version that it does not have.
func TestPatchesFormAChain(t *testing.T) {
	f := newFixture(t, sample)
	eager, slow := f.subscribe(t, xcap.Patching, index), f.subscribe(t, xcap.Patching, index)
	copies := map[*subscriber]*replica{}
	for _, s := range []*subscriber{eager, slow} {
		copies[s] = &replica{xcaptest.Parse(t, sample), s.next(true)[0].Attr("new-etag")}
	}
	var writers sync.WaitGroup
	for w := range 4 {
		writers.Go(func() {
			for i := range 40 {
				f.Put(node(fmt.Sprintf("notes/w%d", w)), el, fmt.Sprintf("<w%d>%d</w%[1]d>", w, i))
			}
		})
	}
	done := make(chan struct{})
	go func() {
		writers.Wait()
		close(done)
	}()
	for writing := true; writing; {
		select {
		case <-eager.woken:
			copies[eager].apply(t, xcaptest.Reports(t, eager.watch.Next(false)))
		case <-done:
			writing = false
		}
	}
	for s, copied := range copies {
		copied.apply(t, s.next(false))
		copied.check(t, f.Get(index))
	}
}

func TestReadList(t *testing.T) {
	f := newFixture(t, "")
	list := func(uris ...string) string {
		return `<resource-lists xmlns="` + xcap.ResourceListsNS + `"><list><entry uri="` +
			strings.Join(uris, `"/><entry uri="`) + `"/></list></resource-lists>`
	}
	got, err := f.server.ReadList(list(index, "unknown/", index))
	if err != nil || !slices.Equal(got, []string{index, "unknown/"}) {
		t.Errorf("got %q, %v", got, err)
	}
	var many, folders []string
	for i := range 1024 + 1 {
		many, folders = append(many, fmt.Sprint(index, i)), append(folders, fmt.Sprint(index, i, "/"))
	}
	for body, want := range map[string]string{
		"<resource-lists": "not well-formed", "<resource-lists/>": "namespace", list(""): "no uri",
		list(node("notes/a[")):           "malformed",
		list(node("notes/namespace::*")): "only elements", list("notes/%zz"): "malformed", list(many...): "more than 1024",
		list(folders[:32+1]...): "32 collections",
	} {
		if _, err := f.server.ReadList(body); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.200s: got %v, want %q", body, err, want)
		}
	}
}

func FuzzReadList(f *testing.F) {
	f.Add(`<resource-lists xmlns="` + xcap.ResourceListsNS + `"><list><entry uri="` + index +
		`/~~/a/@b"/><entry uri="unknown/"/></list></resource-lists>`)
	server := newFixture(f, "").server
	f.Fuzz(func(t *testing.T, body string) {
		uris, err := server.ReadList(body)
		distinct := slices.Compact(slices.Sorted(slices.Values(uris)))
		if len(distinct) != len(uris) || err != nil && uris != nil {
			t.Errorf("got %q, %v", uris, err)
		}
	})
}
