package node

import (
	"math"
	"slices"

	"mcxd/internal/admin"
	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
)

// checkDomain warns if the data folder was last used with another domain, and notes this one.
// PostgreSQL needs no warning, since it refuses a node of another domain.
func (n *Node) checkDomain() error {
	if n.store.Clustered() {
		return nil
	}
	const key = "last"
	table, err := store.NewLocalTable[string, string](n.store, "domain", nil)
	if err != nil {
		return err
	}
	var noted *string
	n.store.View(func(r store.Reader) { noted = table.Get(r, key) })
	domain := n.config.Domain
	var former string
	switch {
	case noted == nil:
		former = likelyDomain(&n.catalogs, domain)
	case *noted == domain:
		return nil
	default:
		former = *noted
	}
	if former != domain {
		n.log.Warn().Str("domain", domain).Str("former_domain", former).
			Msg("the domain has changed: stored users and groups keep their IDs, and stored passwords " +
				"no longer answer a digest challenge; if that is a mistake, start with the former --domain")
	}
	if err := n.store.Update(func(tx *store.Tx) error {
		table.Put(tx, key, &domain)
		return nil
	}); err != nil { // a node with a full disk still starts
		n.log.Warn().Err(err).Msg("cannot store the domain")
	}
	return nil
}

// likelyDomain is for a store that has no note of its domain. It returns the configured
// domain, unless the store has users or groups and all of them are in others.
func likelyDomain(catalogs *admin.Catalogs, configured string) string {
	all := admin.Query{Limit: math.MaxInt}
	ids := slices.Concat(catalogs.Users.Select(all).IDs, catalogs.Groups.Select(all).IDs)
	if len(ids) == 0 || slices.ContainsFunc(ids, func(id string) bool { return ident.URI(id).Domain() == configured }) {
		return configured
	}
	return ident.URI(ids[0]).Domain()
}
