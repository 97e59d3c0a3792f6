package gms

import (
	"slices"
	"sync"

	"mcxd/gms/internal/redact"
	"mcxd/internal/mc/policy"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// shelved is a document that is neither a group nor a profile. Its key is its path.
type shelved struct {
	AUID   string    `cbor:"1,keyasint"`
	Tree   xcap.Tree `cbor:"2,keyasint"`
	XUI    string    `cbor:"3,keyasint,omitempty"`
	Folder string    `cbor:"4,keyasint,omitempty"`
	Name   string    `cbor:"5,keyasint"`
	ETag   string    `cbor:"6,keyasint"`
	Body   string    `cbor:"7,keyasint"`

	planning sync.Once
	plan     *redact.Plan // of group keys, once a member has asked for them

	reading sync.Once
	config  *policy.ServiceConfig // of a service configuration, once it has been asked for
}

func (d *shelved) path() xcap.Path {
	return xcap.Path{AUID: d.AUID, Tree: d.Tree, XUI: d.XUI, Folder: d.Folder, Name: d.Name}
}

// shelves holds the documents of all usages but groups and profiles.
type shelves struct {
	table  *store.Table[string, shelved]
	byPath *store.Index[string, string, shelved]
}

func loadShelves(s *Server) (*shelves, error) {
	table, err := store.NewTable[string, shelved](s.config.Store, "documents", nil)
	if err != nil {
		return nil, err
	}
	table.Follow(func(_ string, before, after *shelved) {
		if after == nil {
			after = before
		}
		s.xcap.Changed(after.path())
	})
	return &shelves{table, store.NewIndex(table, func(path string, _ *shelved) []string { return []string{path} })}, nil
}

// shelf is what the usages of shelved documents have in common. Each adds the
// rights of readers and writers, and its own checks.
type shelf struct {
	server *Server
	root   xmltree.Name
}

func (s shelf) record(r store.Reader, at xcap.Path) *shelved {
	return s.server.shelves.table.Get(r, at.String())
}

func (s shelf) stored(r store.Reader, at xcap.Path) *xcap.Document {
	if record := s.record(r, at); record != nil {
		return &xcap.Document{ETag: record.ETag, Body: record.Body}
	}
	return nil
}

// List implements xcap.Reader. It passes over the trees of other users, unless
// the caller names one or may read them all.
func (s shelf) List(r store.Reader, who *caller, collection xcap.Path) (paths []xcap.Path) {
	folders := []xcap.Path{collection}
	if collection.Tree != xcap.Global && collection.XUI == "" && !s.server.readsAll(who) {
		folders = []xcap.Path{{AUID: collection.AUID, Tree: xcap.Global}}
		for i, id := range who.IDs {
			if id != "" && !slices.Contains(who.IDs[:i], id) {
				folders = append(folders, xcap.Path{AUID: collection.AUID, Tree: xcap.Users, XUI: string(id)})
			}
		}
	}
	for _, folder := range folders {
		for _, record := range s.server.shelves.byPath.WithPrefix(r, folder.String()) {
			paths = append(paths, record.path())
		}
	}
	return slices.DeleteFunc(paths, func(at xcap.Path) bool { return !collection.Contains(at) })
}

// shelve validates a document against its schema.
func (s shelf) shelve(at xcap.Path, doc *xmltree.Document) (xcap.Change, error) {
	warnings, err := s.server.validate(doc, s.root)
	return xcap.Change{Warnings: warnings, Store: func(tx *store.Tx, etag string) error {
		s.server.shelves.table.Put(tx, at.String(), &shelved{
			AUID: at.AUID, Tree: at.Tree, XUI: at.XUI, Folder: at.Folder, Name: at.Name, ETag: etag, Body: doc.Source,
		})
		return nil
	}}, err
}

// Delete implements xcap.Writer.
func (s shelf) Delete(tx *store.Tx, _ *caller, at xcap.Path) error {
	if s.record(tx, at) == nil {
		return xcap.Conflict(xcap.CannotDelete, "%s is a default, which is served whenever nothing is stored there", at)
	}
	s.server.shelves.table.Delete(tx, at.String())
	return nil
}
