// Package xcap serves XML documents by XCAP (RFC 4825), and reports their
// changes as xcap-diff documents (RFC 5874 and 5875).
//
// The Server is the protocol: URIs, node selectors, conditions, errors and
// patches. Each Usage supplies what RFC 4825 5 leaves to an application usage:
// where documents are kept, what is valid, and who sees and changes what.
//
// A usage answers a reader with a Document, which may be a view: less than what
// is stored, or more. Selectors, patches and subscriptions are evaluated on that
// view alone, so none of them can reveal what the view hides.
//
// A write is parsed and validated outside the store's transaction. Inside it,
// the caller's rights and the entity tag are checked again, so conditions are
// atomic with the write and a large document holds up nobody else.
package xcap

import (
	"crypto/rand"
	"fmt"
	"time"

	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
)

// Caller is who makes a request. The server only passes it on and logs it.
type Caller interface{ fmt.Stringer }

// Usage is an application usage.
type Usage[C Caller] struct {
	AUID string
	// Types are the media types of its documents. The first is the one served.
	Types []string
	// Namespace is the default document namespace, which a selector's names
	// without a prefix are in. Others lists further namespaces for xcap-caps.
	Namespace string
	Others    []string
	// Canonical, if set, returns the canonical spelling of a path. Every other function receives that
	// spelling, and callers of Server.Changed must use it.
	Canonical func(Path) Path
	Reader    Reader[C]
	// Writer is nil if the documents cannot be changed.
	Writer Writer[C]
	// Post, if set, answers a POST to a document with a body of the type PostType.
	// No Answer means that there is no such document.
	Post     func(who C, at Path, body *xmltree.Document) (*Answer, error)
	PostType string
	// OpenToDelete, if set, replaces Writer.Open when a whole document is deleted, so that deleting
	// need not require the right to read or change the document.
	OpenToDelete func(r store.Reader, who C, at Path) (*Document, error)
	// Divert, if set, sees each request first, and answers or refuses those that
	// are not for the usage's own documents. It returns nil, nil for the others.
	Divert func(who C, r Request) (*Response, error)
	// Watched, if set, is called for each entry of a new subscription. release, unless it is nil, is
	// called when the subscription ends. Neither may block.
	Watched func(who C, at Path) (release func())
}

// Answer is the response to a POST.
type Answer struct {
	Document
	Type string // the media type
	// Warnings go to the log and to the client.
	Warnings []string
}

// NewETag returns an entity tag for a version that a usage makes by itself. It is
// random because a hash would let a reader test guesses at what its view hides.
func NewETag() string { return rand.Text()[:20] }

// Reader reads a usage's documents. Its methods run while the store is locked,
// so they leave costly work to Document.Render.
type Reader[C Caller] interface {
	// Read returns the caller's view of a document, or nil if there is none.
	Read(r store.Reader, who C, at Path) (*Document, error)
	// List returns the documents in a collection. Those that Read then refuses
	// are left out, so it may return more than the caller can read.
	List(r store.Reader, who C, collection Path) []Path
}

// Writer changes a usage's documents.
type Writer[C Caller] interface {
	// Open returns the document that a write would change, or nil if it would
	// create one. It refuses a caller who may not write there, or who may not
	// read all of Document.Body. A write to a node edits what the caller sees.
	Open(r store.Reader, who C, at Path) (*Document, error)
	// Check validates what a write would store. It runs outside the transaction.
	// The elements of doc last only until the write has ended.
	Check(who C, at Path, doc *xmltree.Document) (Change, error)
	// Delete removes a document that Open has just returned.
	Delete(tx *store.Tx, who C, at Path) error
}

// Change is a valid document that waits to be stored.
type Change struct {
	// Warnings go to the log and to the client.
	Warnings []string
	// Store checks what depends on other documents, and stores this one under a
	// new entity tag. Open has just succeeded in the same transaction.
	Store func(tx *store.Tx, etag string) error
	// Served, if set, returns the document as it will be read, which is not as it
	// was checked because parts of it are derived. A write to a node is refused
	// unless it shows there.
	Served func() string
}

// Document is one version of a document as one caller sees it.
type Document struct {
	// ETag has no quotes. No other version of any document has it.
	ETag string
	// Body is what is stored.
	Body string
	// Render, if set, returns what the caller sees in place of Body. View then distinguishes it from
	// the other views that have this ETag.
	Render func() string
	View   string
	// Until, if set, is when the caller's view may change without a write.
	Until time.Time
	// SecretXUI keeps the document out of the caller's subscriptions to
	// collections, except where the caller has named the XUI itself.
	SecretXUI bool
	// Alias says that the path is a second name, which no collection reports.
	Alias bool
	// Default says that nothing is stored, so Import may put a document in its place.
	Default bool
}
