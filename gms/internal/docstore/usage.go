package docstore

import (
	"slices"

	"mcxd/gms/internal/access"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// Usage implements what the application usages of stored documents have in common. Each usage
// embeds it, and adds its access rules and its own checks.
type Usage struct {
	Documents *Store
	Root      xmltree.Name // the root element that a document must have
}

// Record returns the record at a path, or nil.
func (u Usage) Record(r store.Reader, at xcap.Path) *Record {
	return u.Documents.table.Get(r, at.String())
}

// Stored returns the document at a path, or nil.
func (u Usage) Stored(r store.Reader, at xcap.Path) *xcap.Document {
	if record := u.Record(r, at); record != nil {
		return &xcap.Document{ETag: record.ETag, Body: record.Body}
	}
	return nil
}

// List implements xcap.Reader. It skips the trees of other users, unless the collection names one
// or the caller may read every document.
func (u Usage) List(r store.Reader, who *access.Caller, collection xcap.Path) (paths []xcap.Path) {
	folders := []xcap.Path{collection}
	if collection.Tree != xcap.Global && collection.XUI == "" && !u.Documents.config.Access.ReadsAll(who) {
		folders = []xcap.Path{{AUID: collection.AUID, Tree: xcap.Global}}
		for i, id := range who.IDs {
			if id != "" && !slices.Contains(who.IDs[:i], id) {
				folders = append(folders, xcap.Path{AUID: collection.AUID, Tree: xcap.Users, XUI: string(id)})
			}
		}
	}
	for _, folder := range folders {
		for _, record := range u.Documents.byPath.WithPrefix(r, folder.String()) {
			paths = append(paths, record.path())
		}
	}
	return slices.DeleteFunc(paths, func(at xcap.Path) bool { return !collection.Contains(at) })
}

// ValidateAndStore validates a document against its schema, and returns the change that stores it.
func (u Usage) ValidateAndStore(at xcap.Path, doc *xmltree.Document) (xcap.Change, error) {
	warnings, err := u.Documents.config.Parser.Validate(doc, u.Root)
	return xcap.Change{Warnings: warnings, Store: func(tx *store.Tx, etag string) error {
		u.Documents.table.Put(tx, at.String(), &Record{
			AUID: at.AUID, Tree: at.Tree, XUI: at.XUI, Folder: at.Folder, Name: at.Name, ETag: etag, Body: doc.Source,
		})
		return nil
	}}, err
}

// Delete implements xcap.Writer.
func (u Usage) Delete(tx *store.Tx, _ *access.Caller, at xcap.Path) error {
	if u.Record(tx, at) == nil {
		return xcap.Conflict(xcap.CannotDelete, "%s is a default, which is served whenever nothing is stored there", at)
	}
	u.Documents.table.Delete(tx, at.String())
	return nil
}
