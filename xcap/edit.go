package xcap

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"mcxd/internal/xml/xmltree"
	"mcxd/xcap/internal/selector"
)

// maxAttempts bounds the repeats of a node edit that loses races.
const maxAttempts = 16

// edit returns the result of a node operation on a tree, which is nil if there is
// no document.
type edit func(*xmltree.Document) (*xmltree.Document, error)

// editNode retries an edit until no other write has intervened. An edit with If-Match fails its precondition instead.
func (s *Server[C]) editNode(ctx context.Context, w *write[C], body string, apply edit) error {
	defer s.lockDocument(w.path)()
	for range maxAttempts {
		if err := s.tryEdit(ctx, w, body, apply); !errors.Is(err, errRace) {
			return err
		}
	}
	refusal := Refuse(http.StatusServiceUnavailable, "other writes overtook this one %d times; try again", maxAttempts)
	refusal.Header = http.Header{"Retry-After": {"1"}}
	return refusal
}

func (s *Server[C]) tryEdit(ctx context.Context, w *write[C], body string, apply edit) error {
	base, err := s.openCurrent(w)
	if err != nil {
		return err
	}
	var tree *xmltree.Document
	if base != nil {
		source := s.views.text(base)
		release, err := s.reserve(ctx, source, body)
		if err != nil {
			return err
		}
		defer release()
		if tree, err = xmltree.Parse(source); err != nil {
			return err
		}
	}
	if tree, err = apply(tree); err != nil {
		return err
	}
	if err := checkSize(tree.Source, s.config.MaxDocument); err != nil {
		return err
	}
	return s.commit(w, tree, base)
}

// checkServed repeats the idempotence checks (RFC 4825 7.4, 8.4) on what a GET
// will see. Derived parts are indented anew, so white space does not count.
func (w *write[C]) checkServed(edited *xmltree.Document, served string) error {
	tree, err := xmltree.Parse(served)
	if err != nil {
		return err
	}
	got, absent := w.node.Get(tree)
	if w.deletes {
		if absent == nil {
			return Conflict(CannotDelete,
				"the selector would still select something that is derived from other documents; change those")
		}
		return nil
	}
	sent, _ := w.node.Get(edited) // the edit has checked that it is there
	if absent != nil || strings.Join(strings.Fields(got), "") != strings.Join(strings.Fields(sent), "") {
		return Conflict(Condition(selector.CannotInsert),
			"a GET would not give back what was sent, because parts here are derived "+
				"from other documents; leave those as they are served, or PUT the whole document")
	}
	return nil
}

// withAncestor adds the URI of the closest existing ancestor to a no-parent failure (RFC 4825 11).
func (s *Server[C]) withAncestor(x *serverRequest[C], err error) error {
	failure, ok := errors.AsType[*selector.Failure](err)
	if !ok || failure.Kind != selector.NoParent {
		return err
	}
	refusal := refusalOf(err)
	refusal.ancestor = s.config.Root + x.path.String()
	if failure.Ancestor != "" {
		refusal.ancestor += "/~~/" + strings.ReplaceAll(url.PathEscape(failure.Ancestor), "%2F", "/")
		if query, _ := url.PathUnescape(x.r.URL.RawQuery); query != "" {
			refusal.ancestor += "?" + url.PathEscape(query)
		}
	}
	return refusal
}
