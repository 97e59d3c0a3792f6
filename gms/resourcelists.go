package gms

import (
	"cmp"
	"net/url"
	"strconv"
	"strings"

	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// maxListsPerUser bounds the documents in a user's tree. Together they may be
// as large as one document.
const maxListsPerUser = 1000

// resourceLists is the usage of RFC 4826 3.4, with the default rights of
// RFC 4825 5.7. It is there for generic XCAP clients and test suites.
type resourceLists struct{ shelf }

func (s *Server) resourceListsUsage() xcap.Usage[*caller] {
	lists := resourceLists{shelf{s, xmltree.Name{Space: xcap.ResourceListsNS, Local: "resource-lists"}}}
	return xcap.Usage[*caller]{
		AUID: "resource-lists", Types: []string{xcap.ResourceListsType}, Namespace: xcap.ResourceListsNS,
		Canonical: canonicalXUI, Reader: lists, Writer: lists,
	}
}

// Read implements xcap.Reader.
func (l resourceLists) Read(r store.Reader, who *caller, at xcap.Path) (*xcap.Document, error) {
	if err := needsGroupScope(who); err != nil {
		return nil, err
	}
	if at.Tree == xcap.Users && !who.is(at.XUI) && !l.server.readsAll(who) {
		return nil, forbid("only its user, an admin or an MC server may read a resource list")
	}
	return l.stored(r, at), nil
}

// Open implements xcap.Writer.
func (l resourceLists) Open(r store.Reader, who *caller, at xcap.Path) (*xcap.Document, error) {
	if err := needsGroupScope(who); err != nil {
		return nil, err
	}
	if !who.is(at.XUI) && !who.Admin {
		return nil, forbid("only its user or an admin may change a resource list")
	}
	return l.stored(r, at), nil
}

// Check implements xcap.Writer.
func (l resourceLists) Check(who *caller, at xcap.Path, doc *xmltree.Document) (xcap.Change, error) {
	if at.Folder != "" {
		return xcap.Change{}, noFolder(at, "users/XUI/NAME and global/NAME")
	}
	change, err := l.shelve(at, doc)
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
	for _, record := range l.server.shelves.byPath.WithPrefix(r, at.String()) {
		count, size = count+1, size+len(record.Body)
	}
	if limit := l.server.maxDocument(); count > maxListsPerUser || size > limit {
		return xcap.Conflict(xcap.ConstraintFailure, "%s would have %d documents of %d bytes in all, and the limits are %d and %d; delete some",
			at.XUI, count, size, maxListsPerUser, limit)
	}
	return nil
}

// uniqueAttribute names, for each child of a list, the attribute in which it
// must differ from its siblings (RFC 4826 3.4.5).
var uniqueAttribute = map[string]string{"list": "name", "entry": "uri", "entry-ref": "ref", "external": "anchor"}

// checkList checks the children of a list, which field selects.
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
				refusal := xcap.Conflict(xcap.UniquenessFailure, "line %d: an earlier <%s> of this list has the %s %.200q too", doc.Line(e.Start), kind, attr.Name.Local, attr.Value)
				refusal.Field = step() + "/@" + attr.Name.Local
				return refusal
			}
			seen[[2]string{kind, attr.Value}] = true
			if want := referenceFault(kind, attr.Value); want != "" {
				return xcap.Conflict(xcap.ConstraintFailure, "line %d: the %s of <%s> must be %s", doc.Line(e.Start), attr.Name.Local, kind, want)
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

// referenceFault says what a reference should be, or "" if it is that.
func referenceFault(kind, value string) string {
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
