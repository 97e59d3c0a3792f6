package regroup

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"strings"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
	"mcxd/internal/store/reconciler"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/tables"
)

// removal is the stored intent to notify one partner that a regroup across systems has been removed.
type removal struct {
	Regroup model.Regroup `cbor:"1,keyasint"`
}

// removalKey is the partner's domain and the regroup's ID.
type removalKey string

func removalKeyOf(domain string, id ident.Group) removalKey {
	return removalKey(domain + " " + string(id))
}

func (k removalKey) split() (string, ident.Group) {
	domain, id, _ := strings.Cut(string(k), " ")
	return domain, ident.Group(id)
}

// removals sends each stored removal until its partner has answered.
type removals struct {
	db       *tables.Tables
	partners *outbound.Partners
	table    *store.Table[removalKey, removal]
	// byGroup finds a partner's removals by the regroup's ID, or by a constituent.
	byGroup    *store.Index[removalKey, removalKey, removal]
	reconciler *reconciler.Runner[removalKey, removal]
}

func loadRemovals(db *tables.Tables, partners *outbound.Partners, log zerolog.Logger) (*removals, error) {
	table, err := store.NewTable[removalKey, removal](db.Store, "partner-regroup-removal", nil)
	if err != nil {
		return nil, err
	}
	s := &removals{db: db, partners: partners, table: table}
	s.byGroup = store.NewIndex(table, func(key removalKey, r *removal) []removalKey {
		domain, _ := key.split()
		terms := []removalKey{key}
		for _, group := range r.Regroup.Groups {
			terms = append(terms, removalKeyOf(domain, group))
		}
		return terms
	})
	db.Regroups.OnWrite(func(tx *store.Tx, id ident.Group, before, after *model.Regroup) {
		if after == nil {
			for _, domain := range before.Partners {
				table.Put(tx, removalKeyOf(domain, id), &removal{*before})
			}
		}
	})
	s.reconciler = reconciler.New(reconciler.Config[removalKey, removal]{
		Store: db.Store, Table: table, Log: log, Attempt: s.send,
		Peer: func(key removalKey, _ *removal) string { domain, _ := key.split(); return domain },
	})
	return s, nil
}

// cancel drops the removal that a partner would be sent for a regroup.
func (s *removals) cancel(tx *store.Tx, domain string, id ident.Group) {
	s.table.Delete(tx, removalKeyOf(domain, id))
}

// send is finished by any response that is not transient: warning 163 says that there is nothing to remove.
func (s *removals) send(ctx context.Context, key removalKey, pending *removal) error {
	domain, id := key.split()
	if peer := s.db.Peers.Partner(domain); peer != nil {
		response, err := s.partners.Ask(ctx, "MESSAGE", partnerMessage(s.partners, peer, id, &pending.Regroup, true))
		if err != nil {
			return err
		}
		if outbound.IsTransient(response.Status) {
			return errors.New(outbound.DescribeFailure(peer, response))
		}
	}
	return s.db.Store.Update(func(tx *store.Tx) error {
		if stored := s.table.Get(tx, key); stored != nil && stored.Regroup.Serial == pending.Regroup.Serial {
			s.table.Delete(tx, key)
		}
		return nil
	})
}

// sendConflicting sends a partner, now, the removals that involve any of the groups.
func (s *removals) sendConflicting(ctx context.Context, domain string, groups []ident.Group) (err error) {
	conflicting := map[removalKey]*removal{}
	s.db.Store.View(func(r store.Reader) {
		for _, group := range groups {
			maps.Insert(conflicting, s.byGroup.Find(r, removalKeyOf(domain, group)))
		}
	})
	for key, pending := range conflicting {
		err = cmp.Or(err, s.send(ctx, key, pending))
	}
	return err
}
