package sip

import (
	"crypto/sha256"
	"encoding/base64"
	"math"
	"slices"
	"strings"
	"time"

	"mcxd/internal/store"
)

// maxPublishers bounds the entity-tags of one resource. The oldest is evicted first.
const maxPublishers = 8

// Resource names what a publication is about, in the application's own terms.
type Resource string

// resourceKey is the first half of each of the resource's entity-tags, so that
// a tag leads to its record without an index.
type resourceKey string

// published holds the publications about one resource. The application stores the published state
// itself, in the same transaction.
type published struct {
	Event    string        `cbor:"1,keyasint"`
	Resource Resource      `cbor:"2,keyasint"`
	Entries  []publication `cbor:"3,keyasint"`
}

type publication struct {
	Publisher Identity      `cbor:"1,keyasint"`
	Tag       string        `cbor:"2,keyasint"`           // the second half of the entity-tag
	Expires   store.Instant `cbor:"3,keyasint,omitempty"` // 0 for never
	// Removed marks the tag in the 200 to a removal. Some clients send it with their next full state,
	// and give up on a 412.
	Removed bool `cbor:"4,keyasint,omitempty"`
}

type publicationTable struct {
	table   *store.Table[resourceKey, published]
	expiry  *store.Expiry[resourceKey, published]
	expired map[string]func(*store.Tx, Resource) // by event
}

func newPublicationTable(st *store.Store) (*publicationTable, error) {
	table, err := store.NewTable[resourceKey, published](st, "publication", nil)
	if err != nil {
		return nil, err
	}
	t := &publicationTable{table: table, expired: map[string]func(*store.Tx, Resource){}}
	t.expiry = store.NewExpiry(table, func(p *published) (first store.Instant) {
		for _, entry := range p.Entries {
			if entry.Expires != 0 && (first == 0 || entry.Expires < first) {
				first = entry.Expires
			}
		}
		return first
	}, t.expire)
	return t, nil
}

func (t *publicationTable) expire(tx *store.Tx, key resourceKey, p *published) {
	now, rest := store.Now(), *p
	rest.Entries = slices.DeleteFunc(slices.Clone(p.Entries), func(e publication) bool {
		return e.Expires != 0 && e.Expires <= now
	})
	if len(rest.Entries) > 0 {
		t.table.Put(tx, key, &rest)
		return
	}
	t.table.Delete(tx, key)
	if expired := t.expired[p.Event]; expired != nil {
		expired(tx, p.Resource)
	}
}

// Publications keeps the entity-tags and lifetimes of one event package (RFC 3903).
type Publications struct {
	*publicationTable
	event string
}

// HandlePublish serves PUBLISH for an event. expired, if not nil, is called in
// the transaction that ends the last publication of a resource by its lifetime.
func (s *Server) HandlePublish(event string, h Handler, expired func(*store.Tx, Resource)) *Publications {
	s.published.expired[event] = expired
	s.routes[route{"PUBLISH", event}] = func(r *Request) error {
		switch tags := r.List("SIP-If-Match"); {
		case len(tags) > 1:
			return Refuse(400, "SIP-If-Match has more than one entity-tag")
		case len(tags) == 0 && len(r.parts) == 0:
			return Refuse(400, "a PUBLISH needs a body or a SIP-If-Match header")
		}
		return h(r)
	}
	return &Publications{s.published, event}
}

func (p *Publications) key(resource Resource) resourceKey {
	sum := sha256.Sum256([]byte(p.event + " " + string(resource)))
	return resourceKey(base64.RawURLEncoding.EncodeToString(sum[:15]))
}

// Match returns the resource that the request's SIP-If-Match names, or "" if it has no such header. An
// unknown tag, or another sender's, is a 412. hasState says that the request carries the full state,
// rather than being only a refresh or a removal.
func (p *Publications) Match(st store.Reader, r *Request, hasState bool) (Resource, error) {
	etag := r.Header("SIP-If-Match")
	if etag == "" {
		return "", nil
	}
	key, tag, _ := strings.Cut(etag, ".")
	if record := p.table.Get(st, resourceKey(key)); record != nil && record.Event == p.event {
		for _, entry := range record.Entries {
			if entry.Tag == tag && entry.Publisher == r.sender && (hasState || !entry.Removed) {
				return record.Resource, nil
			}
		}
	}
	return "", Refuse(412, "SIP-If-Match names no publication of yours: publish again without it")
}

// Accept makes, refreshes or, for a lifetime of 0, removes the sender's
// publication about a resource, and returns the 200.
func (p *Publications) Accept(tx *store.Tx, r *Request, resource Resource, lifetime uint32) Response {
	key := p.key(resource)
	entry := publication{Publisher: r.sender, Tag: randomToken(), Removed: lifetime == 0}
	if lifetime != 0 && lifetime != math.MaxUint32 {
		entry.Expires = store.Now().Add(time.Duration(lifetime) * time.Second)
	}
	record := &published{Event: p.event, Resource: resource}
	if old := p.table.Get(tx, key); old != nil {
		for _, other := range old.Entries {
			if other.Publisher != r.sender {
				record.Entries = append(record.Entries, other)
			}
		}
	}
	record.Entries = append(record.Entries[max(0, len(record.Entries)+1-maxPublishers):], entry)
	p.table.Put(tx, key, record)
	return Response{Status: 200, Headers: []Header{
		{Name: "SIP-ETag", Value: string(key) + "." + entry.Tag},
		{Name: "Expires", Value: seconds(lifetime)},
	}}
}

// Forget drops every publication about a resource that has ceased to exist.
func (p *Publications) Forget(tx *store.Tx, resource Resource) { p.table.Delete(tx, p.key(resource)) }
