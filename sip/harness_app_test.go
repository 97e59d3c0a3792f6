package sip

import (
	"strings"
	"sync"
	"testing"

	"mcxd/internal/lib/fanout"
	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
)

// testApp is the application of these tests: a message board, to which users PUBLISH a text and
// SUBSCRIBE. Its tokens have the form "for URI".
type testApp struct {
	store *store.Store
	texts *store.Table[Resource, string]
	hub   fanout.Hub[Resource, *boardWatcher]

	mu     sync.Mutex
	events []string
}

const theBoard Resource = "the board"

type boardParams struct{}

func newTestApp(t *testing.T, s *Server) *testApp {
	texts, err := store.NewTable[Resource, string](s.store, "board", nil)
	if err != nil {
		t.Fatal(err)
	}
	b := &testApp{store: s.store, texts: texts}
	texts.Follow(func(Resource, *string, *string) { b.hub.Each(theBoard, func(w *boardWatcher) { w.wake() }) })
	var publications *Publications
	publications = s.HandlePublish("board", func(r *Request) error {
		text, hasText := r.Part("text/plain")
		lifetime, stated := r.Expires()
		if !stated {
			lifetime = 3600
		}
		return r.Commit(func(tx *store.Tx) (Response, error) {
			if _, err := publications.Match(tx, r, hasText); err != nil {
				return Response{}, err
			}
			if hasText {
				texts.Put(tx, theBoard, &text)
			}
			return publications.Accept(tx, r, theBoard, lifetime), nil
		})
	}, func(tx *store.Tx, resource Resource) { texts.Put(tx, resource, new("expired")) })
	HandleSubscribe(s, EventPackage[boardParams]{
		Event: "board", ContentType: "text/plain",
		Admit: func(*Request, *boardParams) (*boardParams, error) { return &boardParams{}, nil },
		Watch: func(_ *boardParams, wake func()) Watcher {
			w := &boardWatcher{board: b, wake: wake}
			b.hub.Add(theBoard, w)
			return w
		},
	})
	s.Handle("INFO", func(r *Request) error {
		if r.Header("Subject") == "panic" {
			panic("asked for")
		}
		b.note("INFO " + r.Header("Subject"))
		r.Respond(Response{Status: 200, Headers: []Header{{Name: "Sender", Value: r.Sender().String()}}})
		return nil
	})
	s.SetApplication(b)
	return b
}

func (b *testApp) note(event string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.events = append(b.events, event)
}

func (b *testApp) history() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Join(b.events, "; ")
}

func (*testApp) Bearer(r *Request) (Bearer, error) {
	token := r.Header("Token")
	if kind, user, ok := strings.Cut(token, "for "); ok {
		return Bearer{[]ident.URI{ident.URI(user)}, kind != "limited "}, nil
	}
	if token != "" {
		return Bearer{}, Refuse(403, "bad token")
	}
	return Bearer{}, nil
}

func (*testApp) Taken(_ store.Reader, uri ident.URI, _ []ident.URI) bool {
	return uri.Domain() == "mc.example"
}

func (b *testApp) Registering(r *Request) (func(*store.Tx, Registration) ([]Part, error), error) {
	text, _ := r.Part("text/plain")
	return func(_ *store.Tx, reg Registration) ([]Part, error) {
		b.note(strings.TrimSpace("+" + string(reg.Endpoint.Binding) + " " + text))
		return nil, nil
	}, nil
}

func (b *testApp) Unregistered(_ *store.Tx, ended Endpoint, last bool) {
	binding := ended.Binding
	if last {
		binding += " (last)"
	}
	b.note("-" + string(binding))
}

type boardWatcher struct {
	board *testApp
	wake  func()
	sent  string
}

func (w *boardWatcher) Next(full bool) (Notification, bool) {
	text := "empty"
	w.board.store.View(func(r store.Reader) {
		if stored := w.board.texts.Get(r, theBoard); stored != nil {
			text = *stored
		}
	})
	switch text {
	case "closed":
		return Notification{End: Rejected, Cause: "the board is closed"}, true
	case "panic":
		panic("asked for")
	}
	changed := full || text != w.sent
	w.sent = text
	return Notification{Body: text}, changed
}

func (w *boardWatcher) Close() { w.board.hub.Remove(theBoard, w) }
