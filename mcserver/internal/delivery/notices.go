package delivery

import (
	"cmp"
	"sync/atomic"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/tables"
)

// Notices is the writer of the table of notices.
type Notices struct {
	db       *tables.Tables
	table    *store.Table[noticeKey, notice]
	byGroup  *store.Index[model.GroupKey, noticeKey, notice]
	partners *outbound.Partners
	sender   *sender
	// lastSerial is the highest serial that this node has seen.
	lastSerial atomic.Uint64
}

// New loads the notices. It sends new ones at once, and the stored ones from Start on.
func New(
	db *tables.Tables, clients *outbound.Clients, partners *outbound.Partners, log zerolog.Logger,
) (*Notices, error) {
	table, err := store.NewTable[noticeKey, notice](db.Store, "notice", nil)
	if err != nil {
		return nil, err
	}
	s := &Notices{db: db, table: table, partners: partners}
	s.byGroup = store.NewIndex(table, func(_ noticeKey, n *notice) []model.GroupKey {
		return []model.GroupKey{n.groupKey()}
	})
	s.sender = newSender(s, clients, log)
	table.Follow(func(key noticeKey, before, after *notice) {
		if after != nil {
			s.seeSerial(after.Serial)
		}
		if before == nil || after == nil || before.Serial != after.Serial {
			s.sender.noticeChanged(cmp.Or(after, before).groupKey(), key)
		}
	})
	db.Store.View(func(r store.Reader) {
		for _, n := range table.All(r) {
			s.seeSerial(n.Serial)
		}
	})
	db.Store.FollowLead(s.Start)
	return s, nil
}

func (s *Notices) seeSerial(serial uint64) {
	for last := s.lastSerial.Load(); last < serial && !s.lastSerial.CompareAndSwap(last, serial); {
		last = s.lastSerial.Load()
	}
}

// Start resumes the stored notices.
func (s *Notices) Start() { s.sender.loop.Add(s.sender.resume) }

// Close stops sending, and stores the progress.
func (s *Notices) Close() { s.sender.close() }

// UserCommitted is called after a change of a user's record. The user's notices are checked
// again, and retried without waiting. moved says that a registration has a new address.
func (s *Notices) UserCommitted(user model.UserKey, moved bool) { s.sender.userChanged(user, moved) }

func (s *Notices) put(tx *store.Tx, n *notice, only Recipient) {
	n.Serial, n.At = s.lastSerial.Add(1), store.Now()
	s.table.Put(tx, n.subject().key(only), n)
}

func (s *Notices) putFor(tx *store.Tx, n *notice, user ident.User, c *model.Client) {
	if c.Reachable() {
		n.To = []progress{{Recipient: Recipient{user, c.ID}}}
		s.put(tx, n, n.To[0].Recipient)
	}
}

func alertNotice(kind Kind, alert model.MemberKey) *notice {
	svc, group, originator := alert.Split()
	return &notice{
		Kind: kind, Service: svc, Group: group, Originator: originator, Flags: flags{Alert: sipbody.FlagOf(kind == Alert)},
	}
}

// Alert sends an emergency alert to the group's other affiliated users (TS 24.379 12.1.3.1).
func (s *Notices) Alert(tx *store.Tx, key model.MemberKey, alert *model.Alert) {
	n := alertNotice(Alert, key)
	n.CallingUser, n.Alert, n.ToAll, n.Except = n.Originator, alert, true, Recipient{User: n.Originator}
	s.put(tx, n, Recipient{})
}

// AlertTo sends an outstanding alert to a client that has just joined, unless it is the user's own (12.1.3.4).
func (s *Notices) AlertTo(tx *store.Tx, key model.MemberKey, user ident.User, c *model.Client) {
	if n := alertNotice(Alert, key); user != n.Originator {
		n.CallingUser = n.Originator
		s.putFor(tx, n, user, c)
	}
}

// Cancellation sends the cancellation of an alert to every affiliated client but the one that cancels.
func (s *Notices) Cancellation(tx *store.Tx, key model.MemberKey, by Recipient, originatedBy ident.User) {
	n := alertNotice(Cancellation, key)
	n.CallingUser, n.OriginatedBy, n.ToAll, n.Except = by.User, originatedBy, true, by
	s.put(tx, n, Recipient{})
}

// CancellationTo sends a client the cancellation of an alert whose group is being removed.
func (s *Notices) CancellationTo(tx *store.Tx, key model.MemberKey, user ident.User, c *model.Client) {
	n := alertNotice(Cancellation, key)
	n.OriginatedBy, n.Unaffiliated = n.Originator, true
	s.putFor(tx, n, user, c)
}

// EmergencyState sends the indicator of a group's new state, which the transaction has stored.
func (s *Notices) EmergencyState(tx *store.Tx, group model.GroupKey, indicators sipbody.Info, to ...Recipient) {
	svc, id := group.Split()
	n := &notice{
		Kind: EmergencyState, Service: svc, Group: id,
		CallingUser: s.db.Emergency(tx, svc, id).ModifiedBy, Flags: flagsOf(&indicators),
	}
	for _, r := range to {
		n.To = append(n.To, progress{Recipient: r})
	}
	switch len(to) {
	case 0:
	case 1:
		s.put(tx, n, to[0])
	default:
		s.put(tx, n, Recipient{})
	}
}

// Receipt confirms an emergency MESSAGE to its sender, which need not be affiliated or logged on.
func (s *Notices) Receipt(
	tx *store.Tx, group model.GroupKey, indicators sipbody.Info, user ident.User, c *model.Client,
) {
	svc, id := group.Split()
	s.putFor(tx, &notice{
		Kind: Receipt, Service: svc, Group: id, Unaffiliated: true, ReplyTo: &c.Endpoint,
		Originator: indicators.OriginatedBy, OriginatedBy: indicators.OriginatedBy, Flags: flagsOf(&indicators),
	}, user, c)
}

// Area notifies a client that it has entered or left a group's area (TS 24.379 6.3.2.4.2).
func (s *Notices) Area(tx *store.Tx, svc service.ID, crossing rules.Crossing, user ident.User, c *model.Client) {
	s.putFor(tx, &notice{
		Kind: Area, Service: svc, Group: crossing.Group, Unaffiliated: true,
		Flags: flags{InsideArea: sipbody.FlagOf(crossing.Entered)},
	}, user, c)
}

// Regroup announces the creation or the removal of a regroup to the client of the user that info
// names (TS 24.379 16.2.2.4, 16.2.2.5). For a partner's user it notifies the serving server.
func (s *Notices) Regroup(tx *store.Tx, c *model.Client, info sipbody.Info, body *sipbody.Regroup) {
	if c.OfPartner {
		s.partners.SendRegroup(tx, info, body)
		return
	}
	n := &notice{
		Kind: Regroup, Service: info.Service, Group: body.ID, CallingUser: info.CallingUser,
		Regroup: &regroupBody{body.Template, body.Groups, body.Users},
	}
	if body.Remove {
		n.Kind, n.Unaffiliated = RegroupRemoval, true
	}
	s.putFor(tx, n, ident.User(info.RequestURI), c)
}
