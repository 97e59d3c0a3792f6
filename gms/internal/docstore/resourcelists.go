package docstore

import (
	"cmp"
	"net/url"
	"strconv"
	"strings"

	"mcxd/gms/internal/access"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// maxListsPerUser bounds the number of documents in a user's tree.
const maxListsPerUser = 1000

// resourceLists is the usage of RFC 4826 3.4, with the default rights of
// RFC 4825 5.7. It is there for generic XCAP clients and test suites.
type resourceLists struct {
	Usage
	access   *access.Control
	maxBytes int
}

// ResourceLists returns the resource-lists usage. maxBytes bounds all of one user's lists together.
func (s *Store) ResourceLists(maxBytes int) xcap.Usage[*access.Caller] {
	root := xmltree.Name{Space: xcap.ResourceListsNS, Local: "resource-lists"}
	lists := resourceLists{Usage{s, root}, s.config.Access, maxBytes}
	return xcap.Usage[*access.Caller]{
		AUID: "resource-lists", Types: []string{xcap.ResourceListsType}, Namespace: xcap.ResourceListsNS,
		Canonical: CanonicalXUI, Reader: lists, Writer: lists,
	}
}

// Read implements xcap.Reader.
func (l resourceLists) Read(r store.Reader, who *access.Caller, at xcap.Path) (*xcap.Document, error) {
	if err := who.NeedsGroupScope(); err != nil {
		return nil, err
	}
	if at.Tree == xcap.Users && !who.Is(at.XUI) && !l.access.ReadsAll(who) {
		return nil, access.Forbid("only its user, an admin or an MC server may read a resource list")
	}
	return l.Stored(r, at), nil
}

// Open implements xcap.Writer.
func (l resourceLists) Open(r store.Reader, who *access.Caller, at xcap.Path) (*xcap.Document, error) {
	if err := who.NeedsGroupScope(); err != nil {
		return nil, err
	}
	if !who.Is(at.XUI) && !who.Admin {
		return nil, access.Forbid("only its user or an admin may change a resource list")
	}
	return l.Stored(r, at), nil
}

// Check implements xcap.Writer.
func (l resourceLists) Check(who *access.Caller, at xcap.Path, doc *xmltree.Document) (xcap.Change, error) {
	if at.Folder != "" {
		return xcap.Change{}, NoFolder(at, "users/XUI/NAME and global/NAME")
	}
	change, err := l.ValidateAndStore(at, doc)
	if err == nil {
		err = checkList(doc, doc.Root, "resource-lists")
	}
	if put := change.Store; !who.Admin {
		change.Store = func(tx *store.Tx, etag string) error { return cmp.Or(put(tx, etag), l.checkQuota(tx, at)) }
	}
	return change, err
}

func (l resourceLists) checkQuota(r store.Reader, at xcap.Path) error {
	at.Name = ""
	var count, size int
	for _, record := range l.Documents.byPath.WithPrefix(r, at.String()) {
		count, size = count+1, size+len(record.Body)
	}
	if count > maxListsPerUser || size > l.maxBytes {
		return xcap.Conflict(xcap.ConstraintFailure,
			"%s would have %d documents of %d bytes in all, and the limits are %d and %d; delete some",
			at.XUI, count, size, maxListsPerUser, l.maxBytes)
	}
	return nil
}

// uniqueAttribute names, for each child of a list, the attribute in which it
// must differ from its siblings (RFC 4826 3.4.5).
var uniqueAttribute = map[string]string{"list": "name", "entry": "uri", "entry-ref": "ref", "external": "anchor"}

// checkList checks the children of a list. field is the list's node selector.
func checkList(doc *xmltree.Document, list *xmltree.Element, field string) error {
	seen, positions := map[[2]string]bool{}, map[string]int{}
	for _, e := range list.Children {
		kind := e.Name.Local
		if e.Name.Space != xcap.ResourceListsNS || uniqueAttribute[kind] == "" {
			continue
		}
		positions[kind]++
		step := func() string { return field + "/" + kind + "%5B" + strconv.Itoa(positions[kind]) + "%5D" }
		if attr := e.Attr(xmltree.Name{Local: uniqueAttribute[kind]}); attr != nil {
			if seen[[2]string{kind, attr.Value}] {
				refusal := xcap.Conflict(xcap.UniquenessFailure,
					"line %d: an earlier <%s> of this list has the %s %.200q too",
					doc.Line(e.Start), kind, attr.Name.Local, attr.Value)
				refusal.Field = step() + "/@" + attr.Name.Local
				return refusal
			}
			seen[[2]string{kind, attr.Value}] = true
			if want := expectedReference(kind, attr.Value); want != "" {
				return xcap.Conflict(xcap.ConstraintFailure,
					"line %d: the %s of <%s> must be %s", doc.Line(e.Start), attr.Name.Local, kind, want)
			}
		}
		if kind == "list" {
			if err := checkList(doc, e, step()); err != nil {
				return err
			}
		}
	}
	return nil
}

// expectedReference describes the form that an invalid reference should have. It returns "" for a
// valid one.
func expectedReference(kind, value string) string {
	if kind != "entry-ref" && kind != "external" {
		return ""
	}
	switch u, err := url.Parse(strings.TrimSpace(value)); {
	case kind == "entry-ref" && (err != nil || u.IsAbs() || u.Host != "" || strings.HasPrefix(u.Path, "/")):
		return "a path relative to the XCAP root"
	case kind == "external" && (err != nil || u.Scheme != "http" && u.Scheme != "https"):
		return "an absolute HTTP URI"
	}
	return ""
}
