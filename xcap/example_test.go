package xcap_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"

	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

type user string

func (u user) String() string { return string(u) }

type note struct {
	Path xcap.Path `cbor:"1,keyasint"`
	ETag string    `cbor:"2,keyasint"`
	Body string    `cbor:"3,keyasint"`
}

// notes is a usage in which each user has a tree of its own.
type notes struct {
	table *store.Table[string, note]
}

func (n notes) Read(r store.Reader, who user, at xcap.Path) (*xcap.Document, error) {
	if at.XUI != string(who) {
		return nil, xcap.Refuse(http.StatusForbidden, "these notes are not %s's", who)
	}
	if record := n.table.Get(r, at.String()); record != nil {
		return &xcap.Document{ETag: record.ETag, Body: record.Body}, nil
	}
	return nil, nil
}

func (n notes) List(r store.Reader, _ user, collection xcap.Path) (paths []xcap.Path) {
	for _, record := range n.table.All(r) {
		if collection.Contains(record.Path) {
			paths = append(paths, record.Path)
		}
	}
	return paths
}

func (n notes) Open(r store.Reader, who user, at xcap.Path) (*xcap.Document, error) {
	return n.Read(r, who, at)
}

func (n notes) Check(_ user, at xcap.Path, doc *xmltree.Document) (xcap.Change, error) {
	if doc.Root.Name.Local != "notes" {
		return xcap.Change{}, xcap.Conflict(xcap.SchemaValidationError, "the root must be <notes>")
	}
	return xcap.Change{Store: func(tx *store.Tx, etag string) error {
		n.table.Put(tx, at.String(), &note{at, etag, doc.Source})
		return nil
	}}, nil
}

func (n notes) Delete(tx *store.Tx, _ user, at xcap.Path) error {
	n.table.Delete(tx, at.String())
	return nil
}

func newNotesServer(st *store.Store) (*xcap.Server[user], error) {
	table, err := store.NewTable[string, note](st, "notes", nil)
	if err != nil {
		return nil, err
	}
	server, err := xcap.NewServer(xcap.Config[user]{
		Store: st, Root: "http://xcap.example/root/", MaxDocument: 1 << 20,
		Usages: []xcap.Usage[user]{{
			AUID: "notes", Types: []string{"application/xml"}, Namespace: "urn:example:notes",
			Canonical: func(at xcap.Path) xcap.Path {
				at.XUI = strings.ToLower(at.XUI)
				return at
			},
			Reader: notes{table}, Writer: notes{table},
		}},
		Authenticate: func(*http.Request, xcap.Path) (user, error) { return "ann", nil },
	})
	table.Follow(func(_ string, before, after *note) {
		if after == nil {
			after = before
		}
		server.Changed(after.Path)
	})
	return server, err
}

func Example() {
	st := new(store.Memory).Open()
	defer st.Close()
	server, err := newNotesServer(st)
	if err != nil {
		panic(err)
	}
	send := func(method, uri, contentType, body string) {
		request, response := httptest.NewRequest(method, "/root/"+uri, strings.NewReader(body)), httptest.NewRecorder()
		request.Header.Set("Content-Type", contentType)
		server.ServeHTTP(response, request)
		fmt.Println(strings.TrimSpace(fmt.Sprint(response.Code, " ", response.Body)))
	}
	const index = "notes/users/ann/index"
	send("PUT", index, "application/xml", `<notes xmlns="urn:example:notes"><note id="a">Call Ben</note></notes>`)

	watch := server.Watch("ann", []string{index + "/~~/notes/note%5B2%5D/@id"}, xcap.NoPatching, func() {})
	defer watch.Close()
	watch.Next(true)

	send("PUT", index+"/~~/notes/note%5B@id='b'%5D", "application/xcap-el+xml", `<note id="b"/>`)
	send("GET", index, "", "")
	fmt.Print(watch.Next(false))
	// Output:
	// 201
	// 201
	// 200 <notes xmlns="urn:example:notes"><note id="a">Call Ben</note><note id="b"/></notes>
	// <?xml version="1.0" encoding="UTF-8"?>
	// <xcap-diff xmlns="urn:ietf:params:xml:ns:xcap-diff" xcap-root="http://xcap.example/root/">
	// <attribute sel="notes/users/ann/index/~~/notes/note%5B2%5D/@id">b</attribute>
	// </xcap-diff>
}
