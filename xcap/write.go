package xcap

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"net/http"
	"strconv"
	"strings"

	"github.com/rs/zerolog"

	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
)

// maxWarnings bounds the Warning headers of a response and the lines that it logs.
const maxWarnings = 10

var (
	errRace  = errors.New("the document changed meanwhile")
	lockSeed = maphash.MakeSeed()
)

// write is one PUT or DELETE.
type write[C Caller] struct {
	resource[C]
	who        C
	conditions conditions
	deletes    bool
	imports    bool

	created  bool
	etag     string // of the result, if there is one
	warnings []string
}

// open checks the caller's rights, and then the conditions.
func (w *write[C]) open(r store.Reader) (*Document, error) {
	open := w.usage.Writer.Open
	if w.deletes && w.node == nil && w.usage.OpenToDelete != nil {
		open = w.usage.OpenToDelete
	}
	doc, err := open(r, w.who, w.path)
	if err != nil {
		return nil, err
	}
	if doc == nil && w.deletes {
		return nil, noDocument(w.path)
	}
	if doc != nil && doc.Default && w.imports {
		return doc, nil
	}
	return doc, w.conditions.check(doc)
}

func (s *Server[C]) openCurrent(w *write[C]) (doc *Document, err error) {
	s.config.Store.View(func(r store.Reader) { doc, err = w.open(r) })
	return doc, err
}

// Import stores new documents, by their URIs below the root, as PUTs by the caller
// would. It stores all of them or none.
func (s *Server[C]) Import(who C, documents map[string]string) error {
	var steps []func(*store.Tx) error
	for uri, body := range documents {
		step, err := s.prepareImport(who, uri, body)
		if err != nil {
			return fmt.Errorf("%s: %w", uri, err)
		}
		steps = append(steps, step)
	}
	return s.config.Store.Update(func(tx *store.Tx) error {
		for _, step := range steps {
			if err := step(tx); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *Server[C]) prepareImport(who C, uri, body string) (func(*store.Tx) error, error) {
	r, err := s.resolve(uri, "")
	if err != nil {
		return nil, err
	}
	if r.usage.Writer == nil || r.node != nil || r.path.Name == "" {
		return nil, errors.New("it is not a document that can be written")
	}
	tree, err := xmltree.Parse(body)
	if err != nil {
		return nil, err
	}
	w := &write[C]{resource: r, who: who, imports: true, conditions: conditions{noneMatch: []string{"*"}}}
	return w.prepare(tree, nil)
}

func (s *Server[C]) put(x *serverRequest[C]) error {
	w := &write[C]{resource: x.resource, who: x.who, conditions: conditionsOf(x.r)}
	if _, err := s.openCurrent(w); err != nil {
		return err
	}
	body, err := x.readBody(x.types(), s.config.MaxDocument)
	if err != nil {
		return err
	}
	if x.node == nil {
		err = s.putDocument(x.r.Context(), w, body)
	} else {
		err = s.editNode(x.r.Context(), w, body, func(tree *xmltree.Document) (result *xmltree.Document, err error) {
			if tree == nil {
				return nil, Conflict(NoParent, "there is no document %s; PUT the whole document first", w.path)
			}
			result, w.created, err = w.node.Put(tree, body)
			return result, s.withAncestor(x, err)
		})
	}
	return s.acknowledge(x, w, err)
}

func (s *Server[C]) delete(x *serverRequest[C]) error {
	w := &write[C]{resource: x.resource, who: x.who, conditions: conditionsOf(x.r), deletes: true}
	if x.node != nil {
		return s.acknowledge(x, w, s.editNode(x.r.Context(), w, "", w.node.Delete))
	}
	return s.acknowledge(x, w, s.config.Store.Update(func(tx *store.Tx) error {
		if _, err := w.open(tx); err != nil {
			return err
		}
		return w.usage.Writer.Delete(tx, w.who, w.path)
	}))
}

func (s *Server[C]) acknowledge(x *serverRequest[C], w *write[C], err error) error {
	if err != nil {
		return err
	}
	s.warn(x, w.warnings)
	if w.etag != "" {
		x.setETag(w.etag)
	}
	if w.created {
		x.w.WriteHeader(http.StatusCreated)
	}
	return nil
}

func (s *Server[C]) warn(x *serverRequest[C], warnings []string) {
	if extra := len(warnings) - maxWarnings; extra > 0 {
		warnings = append(warnings[:maxWarnings], "and "+strconv.Itoa(extra)+" more warnings")
	}
	for _, warning := range warnings {
		s.log(zerolog.WarnLevel, x).Str("warning", warning).Msg("document stored with a warning")
		x.w.Header().Add("Warning", "299 - "+quoteWarning(warning))
	}
}

func quoteWarning(text string) string {
	const maxLength = 400
	text = strings.ToValidUTF8(text[:min(len(text), maxLength)], "")
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(printable(text)) + `"`
}

// lockDocument serialises the writers of a document, so that they do not force each other to retry, and
// subscribers are notified of each version separately. Correctness does not depend on it, because a
// document may have several paths.
func (s *Server[C]) lockDocument(at Path) (unlock func()) {
	lock := &s.editing[maphash.Comparable(lockSeed, at)%uint64(len(s.editing))]
	lock.Lock()
	return lock.Unlock
}

// weightOf estimates the cost of parsing, in bytes of source.
func weightOf(sources ...string) (weight int64) {
	for _, source := range sources {
		weight += int64(xmltree.Weight(source))
	}
	return weight
}

// reserve bounds the memory of the trees that writes hold at one time.
func (s *Server[C]) reserve(ctx context.Context, sources ...string) (release func(), err error) {
	weight := min(weightOf(sources...), int64(s.config.MaxDocument))
	if err := s.parsing.Acquire(ctx, weight); err != nil {
		return nil, Refuse(http.StatusServiceUnavailable, "the request ended while it waited for other writes: %v", err)
	}
	return func() { s.parsing.Release(weight) }, nil
}

func (s *Server[C]) putDocument(ctx context.Context, w *write[C], body string) error {
	defer s.lockDocument(w.path)()
	release, err := s.reserve(ctx, body)
	if err != nil {
		return err
	}
	defer release()
	tree, err := xmltree.Borrow(body)
	if err != nil {
		return err
	}
	defer tree.Release()
	return s.commit(w, tree, nil)
}

func (s *Server[C]) commit(w *write[C], tree *xmltree.Document, base *Document) error {
	step, err := w.prepare(tree, base)
	if err != nil {
		return err
	}
	return s.config.Store.Update(step)
}

// prepare validates the tree, and returns the transaction that stores it. If the
// tree is an edit of base, that fails with errRace unless base is still current.
func (w *write[C]) prepare(tree *xmltree.Document, base *Document) (func(*store.Tx) error, error) {
	change, err := w.usage.Writer.Check(w.who, w.path, tree)
	if err == nil && w.node != nil && change.Served != nil {
		err = w.checkServed(tree, change.Served())
	}
	if err != nil {
		return nil, err
	}
	w.etag, w.warnings = NewETag(), change.Warnings
	return func(tx *store.Tx) error {
		current, err := w.open(tx)
		switch {
		case err != nil:
			return err
		case base == nil:
			w.created = current == nil
		case current == nil || current.ETag != base.ETag:
			return errRace
		}
		if err := change.Store(tx, w.etag); err != nil {
			return err
		}
		// A derived document is served under another tag than it is stored with.
		if stored, _ := w.usage.Writer.Open(tx, w.who, w.path); stored != nil {
			w.etag = stored.ETag
		}
		return nil
	}, nil
}
