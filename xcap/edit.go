package xcap

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"mcxd/internal/xmltree"
	"mcxd/xcap/internal/selector"
)

// maxAttempts bounds the repeats of a node edit that loses races.
const maxAttempts = 16

// edit gives the result of a node operation on a tree, which is nil if there is
// no document.
type edit func(*xmltree.Document) (*xmltree.Document, error)

// editNode repeats an edit until it was made on the current version. One with
// If-Match fails its condition instead.
func (s *Server[C]) editNode(ctx context.Context, w *write[C], body string, apply edit) error {
	defer s.queue(w.path)()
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
	base, err := s.peek(w)
	if err != nil {
		return err
	}
	if base != nil {
		release, err := s.reserve(ctx, base.Body, body)
		if err != nil {
			return err
		}
		defer release()
	}
	tree, err := s.applyToStored(w, base, apply)
	if err != nil {
		return err
	}
	if err := checkSize(tree.Source, s.config.MaxDocument); err != nil {
		return err
	}
	return s.commit(w, tree, base)
}

// applyToStored edits what is stored where it can. An edit that makes sense only
// on what is served is made there, and the derived parts are stored with it.
func (s *Server[C]) applyToStored(w *write[C], base *Document, apply edit) (*xmltree.Document, error) {
	if base == nil {
		return apply(nil)
	}
	stored, err := xmltree.Parse(base.Body)
	if err != nil {
		return nil, err
	}
	result, err := apply(stored)
	if base.Render == nil || err == nil && !w.created {
		return result, err
	}
	served, fault := s.views.tree(base)
	if fault != nil {
		return nil, fault
	}
	switch exists := w.node.Selects(served); {
	case err == nil && !exists:
		return result, nil
	case w.deletes && exists && refusalOf(err).Status == http.StatusNotFound:
		return nil, Conflict(CannotDelete, "this node is derived from other documents, and would come back; change those")
	}
	return apply(served)
}

// withAncestor adds to a no-parent failure the URI of what does exist.
func (s *Server[C]) withAncestor(x *exchange[C], err error) error {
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
