package gms

import (
	"fmt"
	"net/http"
	"testing"

	"mcxd/gms/internal/access"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/xcaptest"
	"mcxd/xcap"
)

const membersIn10KB = 75

// sink is a response writer that costs nothing.
type sink struct {
	header http.Header
	status int
}

func (s *sink) Header() http.Header         { return s.header }
func (s *sink) WriteHeader(status int)      { s.status = status }
func (s *sink) Write(b []byte) (int, error) { return len(b), nil }

func BenchmarkGet(b *testing.B) {
	f := newFixture(b)
	f.admin.Put(byID("g"), groupType, bigGroup("g", membersIn10KB, "")).Want(201)
	for name, request := range map[string]*http.Request{
		"document": f.admin.Request("GET", byID("g"), "", ""),
		"element":  f.admin.Request("GET", xcaptest.Node(byID("g"), entrySel("u40")), "", ""),
		"view":     f.as("u40").Request("GET", byID("g"), "", ""),
		"profile":  f.as("bob").Request("GET", profile("bob", 1, true).Path(service.MCPTT), "", ""),
	} {
		b.Run(name, func(b *testing.B) {
			w := &sink{header: http.Header{}}
			for b.Loop() {
				if f.xcap.ServeHTTP(w, request); w.status != http.StatusOK {
					b.Fatal(w.status)
				}
			}
		})
	}
}

func BenchmarkPut(b *testing.B) {
	for _, members := range []int{membersIn10KB, 10_000} {
		f, body := newFixture(b), bigGroup("g", members, "")
		f.admin.Put(byID("g"), groupType, body).Want(201)
		b.Run(fmt.Sprint("document of ", members), func(b *testing.B) {
			for b.Loop() {
				f.admin.Put(byID("g"), groupType, body).Want(200)
			}
		})
		b.Run(fmt.Sprint("element of ", members), func(b *testing.B) {
			for b.Loop() {
				f.admin.Put(xcaptest.Node(byID("g"), entrySel("u40")), el, entry("u40")).Want(200)
			}
		})
	}
}

// One change to a group, sent as a patch to each of its members.
func BenchmarkChangeToAllMembers(b *testing.B) {
	for _, members := range []int{1000, 10_000} {
		b.Run(fmt.Sprint(members), func(b *testing.B) {
			f, body := newFixture(b), bigGroup("g", members, "")
			f.admin.Put(byID("g"), groupType, body).Want(201)
			var all []subscription
			for i := range members {
				all = append(all, f.watch(fmt.Sprint("u", i), xcap.Aggregate, byID("g")))
				all[i].Next(true)
			}
			for b.Loop() {
				f.admin.Put(byID("g"), groupType, body).Want(200)
				for _, s := range all {
					if s.Next(false) == "" {
						b.Fatal("a member was not notified")
					}
				}
			}
		})
	}
}

func BenchmarkLoad100000Profiles(b *testing.B) {
	f := newFixture(b)
	for batch := range 100 {
		documents := map[string]string{}
		for i := range 1000 {
			spec := profile(fmt.Sprint("u", batch, "-", i), 1, true)
			documents[spec.Path(service.MCPTT)] = spec.XML(service.MCPTT)
		}
		if err := f.xcap.Import(&access.Caller{Admin: true}, documents); err != nil {
			b.Fatal(err)
		}
	}
	for b.Loop() {
		f.restart()
	}
}
