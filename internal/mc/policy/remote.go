package policy

import (
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// Remote is a Source that has only copies of the documents of a GMS in another process. It returns
// nil for a document that it has not fetched, so a request's documents are fetched before its
// transaction. Know, Fetch and Refresh wait for the GMS, and fail at once while it is down.
type Remote interface {
	Source
	// Know fetches the documents that are not Known.
	Know(...Ref) error
	// Fetch also fetches again those that were absent.
	Fetch(...Ref) error
	// Refresh fetches all of them.
	Refresh(...Ref) error
	// Known reports whether the GMS has sent the document, or has answered that there is none.
	Known(store.Reader, Ref) bool
	// Keep sets the function that reports whether stored state depends on a copy, which is then
	// never evicted. Call it before the node starts to serve.
	Keep(used func(store.Reader, Ref) bool)
}

// Ref names a document by what it describes. It is stored.
type Ref string

// Kind is a kind of document.
type Kind string

// The kinds.
const (
	GroupKind   Kind = "group"
	ProfileKind Kind = "profile"
	ConfigKind  Kind = "configuration"
)

// GroupRef names a group's document.
func GroupRef(id ident.Group) Ref { return Ref(string(GroupKind) + " " + string(id)) }

// ProfileRef names a user's default profile.
func ProfileRef(svc service.ID, user ident.User) Ref {
	return Ref(string(ProfileKind) + " " + svc.String() + " " + string(user))
}

// ConfigRef names a service configuration.
func ConfigRef(svc service.ID) Ref { return Ref(string(ConfigKind) + " " + svc.String()) }

// Split reverses GroupRef, ProfileRef and ConfigRef. A group has no service, and a configuration no
// ID.
func (r Ref) Split() (kind Kind, svc service.ID, id ident.URI) {
	word, rest, _ := strings.Cut(string(r), " ")
	if Kind(word) != GroupKind {
		var name string
		name, rest, _ = strings.Cut(rest, " ")
		svc, _ = service.Parse(name)
	}
	return Kind(word), svc, ident.URI(rest)
}
