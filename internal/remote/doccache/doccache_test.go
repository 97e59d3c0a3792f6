package doccache

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/peering"
	"mcxd/internal/store"
)

// fixture is a Cache in front of a plain HTTP server. A document lists the keys that it needs.
type fixture struct {
	*Cache[string, []string]
	t *testing.T

	mu        sync.Mutex
	documents map[string]string
	status    int // of every response, if it is set
	gets      int
	stale     bool
}

func newFixture(t *testing.T, documents map[string]string) *fixture {
	t.Parallel()
	r := &fixture{t: t, documents: documents}
	web := httptest.NewServer(r)
	t.Cleanup(web.Close)
	root, _ := url.Parse(web.URL)
	peer := &peering.Peer{Role: peering.GMS, XCAP: root}
	st, err := store.Open(t.TempDir(), zerolog.Nop())
	r.must(err)
	t.Cleanup(func() { r.must(st.Close()) })
	r.Cache, err = New(Config[string, []string]{
		Store: st, Table: "copy", Peers: peering.NewPeers([]*peering.Peer{peer}, web.Client().Transport, zerolog.Nop()),
		Locate: func(key string) Location { return Location{Peer: peer, Paths: []string{"own/" + key, key}} },
		Read:   func(_, body string) (*[]string, error) { return new(strings.Fields(body)), nil },
		Needs:  func(_ string, keys *[]string) []string { return slices.Clone(*keys) },
		Used:   func(_ store.Reader, key string) bool { return key == "used" },
	})
	r.must(err)
	t.Cleanup(r.Close)
	return r
}

func (r *fixture) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stale {
		w.Header().Set("Warning", `110 - "Response is Stale"`)
	}
	switch body, found := r.documents[request.URL.Path[1:]]; {
	case r.status != 0:
		w.WriteHeader(r.status)
	case !found:
		w.WriteHeader(http.StatusNotFound)
	default:
		r.gets++
		w.Header().Set("ETag", `W/"`+strconv.Itoa(len(body))+`"`)
		_, _ = io.WriteString(w, body)
	}
}

func (r *fixture) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *fixture) wantKeys(want ...string) {
	r.t.Helper()
	var got []string
	for key := range r.all() {
		got = append(got, key)
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		r.t.Fatalf("the copies are %q, want %q", got, want)
	}
}

func TestAFetchAlsoCachesTheDependencies(t *testing.T) {
	r := newFixture(t, map[string]string{"a": "b", "b": "a c"})
	r.must(r.Fetch(t.Context(), "a"))
	r.must(r.Fetch(t.Context(), "a", "b"))
	if r.wantKeys("a", "b", "c"); r.gets != 2 || r.current("c").Policy() != nil {
		t.Errorf("%d documents were sent, and c is %v", r.gets, r.current("c").Policy())
	}
}

func TestOnlyNotFoundIsAbsence(t *testing.T) {
	r := newFixture(t, map[string]string{"a": ""})
	r.must(r.Fetch(t.Context(), "a"))
	for _, status := range []int{http.StatusForbidden, http.StatusServiceUnavailable, http.StatusFound} {
		r.mu.Lock()
		r.status = status
		r.mu.Unlock()
		failure, ok := errors.AsType[*Error](r.Refresh(t.Context(), "a"))
		if !ok || failure.Status != status || r.current("a").Policy() == nil {
			t.Errorf("%d gave %v, and left %v", status, failure, r.current("a").Policy())
		}
	}
}

func TestAStaleResponseIsATransientFailure(t *testing.T) {
	r := newFixture(t, map[string]string{"a": ""})
	r.must(r.Fetch(t.Context(), "a"))
	r.mu.Lock()
	r.stale, r.status = true, http.StatusNotFound
	r.mu.Unlock()
	failure, ok := errors.AsType[*Error](r.Refresh(t.Context(), "a"))
	if !ok || failure.Lasting || r.current("a").Policy() == nil {
		t.Errorf("it gave %v, and left %v", failure, r.current("a").Policy())
	}
}

func TestNegativeEntriesAreBounded(t *testing.T) {
	r := newFixture(t, nil)
	r.limits.negative = 2
	for _, key := range []string{"used", "v", "w", "x"} {
		r.must(r.Ensure(t.Context(), key))
	}
	r.wantKeys("used", "x")
}

func TestIdleCopiesAreEvictedUnlessUsedOrNeeded(t *testing.T) {
	r := newFixture(t, map[string]string{"used": "needed", "needed": "", "a": "b", "b": "a"})
	r.must(r.Fetch(t.Context(), "used", "a"))
	r.must(r.evictIdle(store.Now()))
	r.wantKeys("a", "b", "needed", "used")
	r.must(r.evictIdle(store.Now().Add(r.limits.idle + time.Minute)))
	r.wantKeys("needed", "used")
}

func TestReportsOutdateWhatDiffers(t *testing.T) {
	r := newFixture(t, map[string]string{"a": "", "b": ""})
	r.must(r.Fetch(t.Context(), "a", "b", "c"))
	r.limits.shard = 3
	for _, key := range []string{"a", "b", "c", "d"} {
		r.assignShard(key, &Copy[[]string]{})
	}
	if len(r.shards) != 2 {
		t.Fatalf("four documents are in %d dialogs", len(r.shards))
	}
	for _, step := range []struct{ name, documents, want string }{
		{"the same state", `<document sel="a" new-etag="0"/><document sel="b" new-etag="0"/>`, ""},
		{"a change", `<document sel="a" previous-etag="0" new-etag="1"/>`, "a"},
		{"a creation", `<document sel="c" new-etag="1"/>`, "c"},
		{"a creation at an earlier path", `<document sel="own/b" new-etag="1"/>`, "b"},
		{"a deletion", `<document sel="b" previous-etag="0"/>`, "b"},
		{"a whole state that leaves one out", `<document sel="a" new-etag="0"/>`, "b"},
		{"an empty state", ``, "a b"},
	} {
		reported, err := readReport(`<xcap-diff xmlns="` + diffNS + `">` + step.documents + `</xcap-diff>`)
		r.must(err)
		if got := strings.Join(r.outdated(r.shards[0], reported, false), " "); got != step.want {
			t.Errorf("%s outdates %q, want %q", step.name, got, step.want)
		}
	}
}
