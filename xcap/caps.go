package xcap

import (
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"

	"mcxd/internal/store"
)

const capsNamespace = "urn:ietf:params:xml:ns:xcap-caps"

var capsPath = Path{AUID: "xcap-caps", Tree: Global, Name: "index"}

// caps is the usage of RFC 4825 12, whose one document every caller may read.
type caps[C Caller] struct{ document Document }

func (s *Server[C]) addCaps() {
	c := &caps[C]{}
	s.usages[capsPath.AUID] = &Usage[C]{
		AUID: capsPath.AUID, Types: []string{"application/xcap-caps+xml"},
		Namespace: capsNamespace, Others: []string{errorNamespace}, Reader: c,
	}
	doc, root := newDocument("xcap-caps", capsNamespace)
	auids := root.CreateElement("auids")
	root.CreateElement("extensions")
	var spaces []string
	for _, auid := range slices.Sorted(maps.Keys(s.usages)) {
		auids.CreateElement("auid").SetText(auid)
		spaces = append(append(spaces, s.usages[auid].Namespace), s.usages[auid].Others...)
	}
	slices.Sort(spaces)
	namespaces := root.CreateElement("namespaces")
	for _, space := range slices.Compact(spaces) {
		namespaces.CreateElement("namespace").SetText(space)
	}
	c.document = Fixed(serialize(doc))
}

// Fixed returns a document that is not stored, with an entity tag made from its
// content. That suits only a document which all of its readers see whole.
func Fixed(body string) Document {
	sum := sha256.Sum256([]byte(body))
	return Document{ETag: hex.EncodeToString(sum[:12]), Body: body}
}

func (c *caps[C]) Read(_ store.Reader, _ C, at Path) (*Document, error) {
	if at != capsPath {
		return nil, nil
	}
	return &c.document, nil
}

func (*caps[C]) List(_ store.Reader, _ C, collection Path) []Path {
	if collection.Contains(capsPath) {
		return []Path{capsPath}
	}
	return nil
}
