// Package docstore stores the XCAP documents that need no table of their own: resource lists,
// group keys and configuration documents.
//
// A Record holds the bytes that the client sent, and the Store holds the records by path. Usage is
// the part of an application usage (RFC 4825 5) that they all share; each usage embeds it and adds
// its access rules. Parser validates documents, here and for groups and profiles.
package docstore

import (
	"cmp"
	"sync"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/redact"
	"mcxd/internal/mc/policy"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// Record is a stored document that is neither a group nor a profile. Its key is its path.
type Record struct {
	AUID   string    `cbor:"1,keyasint"`
	Tree   xcap.Tree `cbor:"2,keyasint"`
	XUI    string    `cbor:"3,keyasint,omitempty"`
	Folder string    `cbor:"4,keyasint,omitempty"`
	Name   string    `cbor:"5,keyasint"`
	ETag   string    `cbor:"6,keyasint"`
	Body   string    `cbor:"7,keyasint"`

	templateOnce sync.Once
	template     *redact.Template // for group keys

	configOnce sync.Once
	config     *policy.ServiceConfig // for a service configuration
}

func (d *Record) path() xcap.Path {
	return xcap.Path{AUID: d.AUID, Tree: d.Tree, XUI: d.XUI, Folder: d.Folder, Name: d.Name}
}

// Template returns the document's redaction template, which the first call builds with the policy.
func (d *Record) Template(redaction redact.Policy) *redact.Template {
	d.templateOnce.Do(func() {
		d.template = FromTree(d.Body, func(doc *xmltree.Document) *redact.Template {
			return redact.NewTemplate(doc, redaction)
		})
	})
	return d.template
}

// ServiceConfig returns a service configuration's policy. Only the first call parses the body.
func (d *Record) ServiceConfig(parse func(body string) *policy.ServiceConfig) *policy.ServiceConfig {
	d.configOnce.Do(func() { d.config = parse(d.Body) })
	return d.config
}

// Config is what a Store needs.
type Config struct {
	Store  *store.Store
	Access *access.Control
	Parser Parser
	// Changed is called after each commit that writes or deletes a document.
	Changed func(xcap.Path)
}

// Store is the table of documents. A document's key is its path, as xcap.Path.String writes it.
type Store struct {
	config Config
	table  *store.Table[string, Record]
	byPath *store.Index[string, string, Record]
}

// Open loads the stored documents.
func Open(config Config) (*Store, error) {
	table, err := store.NewTable[string, Record](config.Store, "documents", nil)
	if err != nil {
		return nil, err
	}
	table.Follow(func(_ string, before, after *Record) { config.Changed(cmp.Or(after, before).path()) })
	byPath := store.NewIndex(table, func(path string, _ *Record) []string { return []string{path} })
	return &Store{config, table, byPath}, nil
}

// Get returns a document, or nil if none is stored under the key.
func (s *Store) Get(r store.Reader, key string) *Record { return s.table.Get(r, key) }

// Delete deletes a document, if there is one.
func (s *Store) Delete(tx *store.Tx, key string) { s.table.Delete(tx, key) }

// OnWrite adds a hook that runs inside each transaction that writes or deletes a document.
func (s *Store) OnWrite(hook func(tx *store.Tx, key string)) {
	s.table.OnWrite(func(tx *store.Tx, key string, _, _ *Record) { hook(tx, key) })
}

// Follow adds a commit listener, under the rules of store.Table.Follow.
func (s *Store) Follow(listener func(key string)) {
	s.table.Follow(func(key string, _, _ *Record) { listener(key) })
}
