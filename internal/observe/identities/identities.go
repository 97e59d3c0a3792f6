// Package identities relates MC service IDs to IMPUs, so that a search of the trace or the refusals by
// one finds what names only the other.
package identities

import (
	"slices"
	"strings"

	"mcxd/internal/lib/ring"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

const (
	size     = 4 << 20
	overhead = 100 // of a link and its place in the ring, in bytes
)

// Config says where the current identities are.
type Config struct {
	Domain string
	Store  *store.Store
	// Associated adds the other identities of their implicit registration sets.
	Associated func(store.Reader, ...ident.URI) []ident.URI
	// Bindings is nil in a process that has no MC service server.
	Bindings policy.BindingSource
}

// Directory knows the current bindings from the store. It remembers the latest of those that were refused
// or have ended, since a search is often about one of them.
type Directory struct {
	config Config
	recent *ring.Ring[link]
}

type link struct {
	user  ident.User
	impus []ident.URI
}

// New returns a Directory. Call it before the node starts to serve.
func New(config Config) *Directory {
	d := &Directory{config, ring.New[link](size)}
	if config.Bindings != nil {
		config.Bindings.ObserveBindings(d.remember)
	}
	return d
}

func (d *Directory) remember(user ident.User, impus []ident.URI) {
	if len(impus) == 1 && impus[0] == ident.URI(user) {
		return
	}
	total := overhead + len(user)
	for _, impu := range impus {
		total += 16 + len(impu)
	}
	d.recent.Add(&link{user, impus}, total)
}

// Others lists the other identities of the user or the IMPU that a search names. It does not go on from a
// user's IMPU to that IMPU's other users.
func (d *Directory) Others(search string) (others []string) {
	search = strings.TrimSpace(search)
	if strings.HasPrefix(search, "+") && !strings.Contains(search, "@") {
		search = "tel:" + search
	}
	id, err := ident.ParseURI(ident.Complete(search, d.config.Domain))
	if err != nil {
		return nil
	}
	var found []ident.URI
	d.config.Store.View(func(r store.Reader) { found = d.current(r, id) })
	for _, entry := range d.recent.All() {
		if l := entry.Value; ident.URI(l.user) == id || slices.Contains(l.impus, id) {
			found = append(append(found, ident.URI(l.user)), l.impus...)
		}
	}
	slices.Sort(found)
	for _, uri := range slices.Compact(found) {
		if uri != id {
			others = append(others, string(uri))
		}
	}
	return others
}

func (d *Directory) current(r store.Reader, id ident.URI) []ident.URI {
	set, bindings := d.config.Associated(r, id), d.config.Bindings
	if bindings == nil {
		return set
	}
	found := slices.Clone(set)
	for _, svc := range service.All {
		found = append(found, d.config.Associated(r, bindings.IMPUsOf(r, svc, ident.User(id))...)...)
		for _, impu := range set {
			for _, user := range bindings.UsersAt(r, svc, impu, true) {
				found = append(found, ident.URI(user))
			}
		}
	}
	return found
}
