package xcap

import (
	"fmt"
	"strings"
	"testing"

	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap/internal/cache"
)

// renderings counts how often each of its documents is made.
type renderings map[string]int

func (c renderings) Read(_ store.Reader, _ Path, at Path) (*Document, error) {
	return &Document{ETag: at.Name, Render: func() string {
		c[at.Name]++
		return "<list>" + strings.Repeat("<entry/>", 10) + "</list>"
	}}, nil
}

func (renderings) List(store.Reader, Path, Path) []Path { return nil }

func TestAReportParsesEachDocumentOnce(t *testing.T) {
	st, counts := new(store.Memory).Open(), renderings{}
	defer st.Close()
	s, err := NewServer(Config[Path]{
		Store: st, Root: "http://xcap.example/", Usages: []Usage[Path]{{AUID: "lists", Reader: counts}},
	})
	if err != nil {
		t.Fatal(err)
	}
	// Every document is too large for these.
	s.views.texts = cache.New[version](0, func(string) int { return 1 })
	s.views.trees = cache.New[version](0, func(parsed) int { return 1 })
	var uris []string
	for i := range 10 {
		uris = append(uris, fmt.Sprintf("lists/global/%c/~~/list/entry[%d]", 'a'+i%2, i+1))
	}
	w := s.Watch(Path{}, uris, NoPatching, func() {})
	defer w.Close()
	report, err := xmltree.Parse(w.Next(true))
	if err != nil || len(report.Root.Children) != len(uris) || counts["a"] != 1 || counts["b"] != 1 {
		t.Errorf("%v; the documents were made %v times", err, counts)
	}
}
