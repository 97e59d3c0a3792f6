package xcap

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"mcxd/xcap/internal/selector"
)

// maxURILength bounds a URI below the root, with its node selector and query.
const maxURILength = 8192

// Tree is one of the two trees of an application usage.
type Tree string

// The trees of RFC 4825 6.2.
const (
	Users  Tree = "users"
	Global Tree = "global"
)

// Path is a document selector, with its escapes decoded. Without a Name it is a
// collection, and may then also end before the XUI or before the tree.
type Path struct {
	AUID   string
	Tree   Tree
	XUI    string // in the users tree only
	Folder string // between the tree or the XUI and the name; usually empty
	Name   string
}

// String returns the path as a relative URI. That of a collection ends in a slash,
// and is a prefix of the paths in it.
func (p Path) String() string {
	var out strings.Builder
	out.Grow(len(p.AUID) + len(p.Tree) + len(p.XUI) + len(p.Folder) + len(p.Name) + len("////"))
	for _, segment := range [...]string{p.AUID, string(p.Tree), p.XUI, p.Folder} {
		if segment != "" {
			out.WriteString(url.PathEscape(segment))
			out.WriteByte('/')
		}
	}
	out.WriteString(url.PathEscape(p.Name))
	return out.String()
}

// Contains reports whether a document lies in the collection p, at any depth.
func (p Path) Contains(document Path) bool {
	return p.Name == "" && strings.HasPrefix(document.String(), p.String())
}

// parsePath splits before it decodes, because an ID may hold an escaped slash.
func parsePath(escaped string) (Path, error) {
	segments := slices.AppendSeq(make([]string, 0, 8), strings.SplitSeq(escaped, "/"))
	for i, segment := range segments {
		var err error
		if segments[i], err = url.PathUnescape(segment); err != nil {
			return Path{}, Refuse(http.StatusBadRequest, "the URI is malformed: %v", err)
		}
		if segments[i] == "" && i < len(segments)-1 || segments[i] == "." || segments[i] == ".." {
			return Path{}, Refuse(http.StatusNotFound, "the URI has an empty or a dot segment")
		}
	}
	folders, name := segments[:len(segments)-1], segments[len(segments)-1]
	take := func() (segment string) {
		if len(folders) > 0 {
			segment, folders = folders[0], folders[1:]
		}
		return segment
	}
	p := Path{AUID: take(), Tree: Tree(take()), Name: name}
	if p.Tree == Users {
		p.XUI = take()
	}
	p.Folder = strings.Join(folders, "/")
	if rooted := p.Tree == Global || p.XUI != ""; !rooted && (name != "" || p.Tree != "" && p.Tree != Users) {
		return Path{}, Refuse(http.StatusNotFound,
			"a document's URI is AUID/users/XUI/NAME or AUID/global/NAME below the root")
	}
	return p, nil
}

// resource is what an XCAP URI names.
type resource[C Caller] struct {
	usage *Usage[C]
	path  Path               // canonical
	node  *selector.Selector // nil for a document or a collection
}

// resolve reads a URI relative to the root.
func (s *Server[C]) resolve(escapedPath, escapedQuery string) (r resource[C], err error) {
	if n := len(escapedPath) + len(escapedQuery); n > maxURILength {
		return r, Refuse(http.StatusRequestURITooLong, "the URI has %d bytes, and the limit is %d", n, maxURILength)
	}
	document, node, hasNode := cutNodeSelector(strings.TrimLeft(escapedPath, "/"))
	if r.path, err = parsePath(document); err != nil {
		return r, err
	}
	if r.usage = s.usages[r.path.AUID]; r.usage == nil {
		return r, Refuse(http.StatusNotFound,
			"there is no application usage %q; xcap-caps/global/index lists them", r.path.AUID)
	}
	if r.usage.Canonical != nil {
		r.path = r.usage.Canonical(r.path)
	}
	if hasNode {
		r.node, err = parseNodeSelector(node, escapedQuery, r.usage.Namespace)
	}
	return r, err
}

// cutNodeSelector splits at the first segment ~~, which may be escaped.
func cutNodeSelector(escaped string) (document, node string, found bool) {
	start := 0
	for segment := range strings.SplitSeq(escaped, "/") {
		end := start + len(segment)
		if start > 0 && len(segment) <= len("%7E%7E") {
			if decoded, _ := url.PathUnescape(segment); decoded == "~~" {
				return escaped[:start-1], strings.TrimPrefix(escaped[end:], "/"), true
			}
		}
		start = end + 1
	}
	return escaped, "", false
}

func parseNodeSelector(escaped, escapedQuery, namespace string) (*selector.Selector, error) {
	text, textErr := url.PathUnescape(escaped)
	query, queryErr := url.PathUnescape(escapedQuery)
	if err := errors.Join(textErr, queryErr); err != nil {
		return nil, Refuse(http.StatusBadRequest, "the URI is malformed: %v", err)
	}
	node, err := selector.Parse(text, query, namespace)
	switch {
	case errors.Is(err, selector.ErrExtension):
		return nil, Refuse(http.StatusNotFound, "the node selector is not supported: %v", err)
	case err != nil:
		return nil, Refuse(http.StatusBadRequest, "the node selector is malformed: %v", err)
	}
	return node, nil
}
