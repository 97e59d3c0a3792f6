package admin

import (
	"slices"
	"strings"
	"sync"

	"github.com/tidwall/btree"

	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// Catalogs are the IDs by which the lists are paged.
type Catalogs struct {
	Users, LoggedOn  Catalog // those with a profile; those with a device
	Groups, Regroups Catalog // Groups has the regroups too
	Copies           Catalog // of the documents of a GMS in another process
}

// Feed is one of the tables that feed a catalog: a service, or one of the two servers.
type Feed uint8

// The feeds of the catalogs of groups.
const (
	FromGMS Feed = iota
	FromServer
)

// Catalog keeps the keys of some tables in order, with their names. A search
// runs on a snapshot, so it holds up neither the store nor the catalog's feeds.
// The zero value is empty.
type Catalog struct {
	mu      sync.Mutex
	entries btree.Map[string, entry]
}

type entry struct {
	in    [service.Count]bool
	names *[service.Count]string // in lower case; nil if all are empty; shared with snapshots
}

// with returns the entry as it is after a change in one feed.
func (e entry) with(feed Feed, in bool, name string) entry {
	var names [service.Count]string
	if e.names != nil {
		names = *e.names
	}
	e.in[feed], names[feed], e.names = in, strings.ToLower(name), nil
	if names != [service.Count]string{} {
		e.names = new(names)
	}
	return e
}

// Follow feeds a catalog from a table. describe says how a record is listed, if at all.
func Follow[K ~string, V any](c *Catalog, st *store.Store, table store.Readable[K, V], describe func(K, *V) Listing) {
	table.Follow(func(key K, before, after *V) {
		var was, is Listing
		if before != nil {
			was = describe(key, before)
		}
		if after != nil {
			is = describe(key, after)
		}
		if was != is {
			c.replace(was, is)
		}
	})
	st.View(func(r store.Reader) {
		present := make([]Listing, 0, table.Len(r))
		for key, record := range table.All(r) {
			present = append(present, describe(key, record))
		}
		c.fill(present)
	})
}

// fill inserts in sorted order, which is several times as fast for a large table.
func (c *Catalog) fill(listings []Listing) {
	slices.SortFunc(listings, func(a, b Listing) int { return strings.Compare(a.ID, b.ID) })
	for _, listing := range listings {
		c.replace(Listing{}, listing)
	}
}

// Listing is a record in a catalog. One without an ID is not listed.
type Listing struct {
	Feed     Feed
	ID, Name string
}

func (c *Catalog) replace(was, is Listing) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if was.ID != "" {
		e, _ := c.entries.Get(was.ID)
		if e = e.with(was.Feed, false, ""); e == (entry{}) {
			c.entries.Delete(was.ID)
		} else {
			c.entries.Set(was.ID, e)
		}
	}
	if is.ID != "" {
		e, _ := c.entries.Get(is.ID)
		c.entries.Load(is.ID, e.with(is.Feed, true, is.Name)) // a Set that is quick at the end
	}
}

// Query asks for up to Limit IDs that sort after After, and whose ID or name has Text.
type Query struct {
	After, Text string
	Limit       int
}

// Selection answers a Query.
type Selection struct {
	IDs   []string
	More  bool
	Total int // of the matches on all pages
}

// offer adds a match to the selection. Matches must arrive in sorted order.
func (s *Selection) offer(q Query, id string) {
	switch s.Total++; {
	case id <= q.After:
	case len(s.IDs) < q.Limit:
		s.IDs = append(s.IDs, id)
	default:
		s.More = true
	}
}

// Select returns one page of IDs. Its cost depends only on the page size, unless the query has a text.
func (c *Catalog) Select(q Query) (s Selection) {
	c.mu.Lock()
	entries := c.entries.Copy()
	c.mu.Unlock()
	if q.Text == "" {
		entries.Ascend(q.After, func(id string, _ entry) bool {
			s.offer(q, id)
			return !s.More
		})
		s.Total = entries.Len()
		return s
	}
	text := strings.ToLower(q.Text)
	has := func(name string) bool { return strings.Contains(name, text) }
	entries.Scan(func(id string, e entry) bool {
		if has(strings.ToLower(id)) || e.names != nil && slices.ContainsFunc(e.names[:], has) {
			s.offer(q, id)
		}
		return true
	})
	return s
}

// SelectFrom is Select for IDs that are in no catalog. It sorts them, and drops repeats.
func SelectFrom[ID ~string](ids []ID, q Query) (s Selection) {
	slices.Sort(ids)
	text := strings.ToLower(q.Text)
	for _, id := range slices.Compact(ids) {
		if strings.Contains(strings.ToLower(string(id)), text) {
			s.offer(q, string(id))
		}
	}
	return s
}
