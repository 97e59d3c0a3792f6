// Package userrecord is the one writer of users' records.
//
// A procedure begins an Edit inside its transaction, changes the user's clients, and
// saves. Saving keeps what must hold for every record, whichever procedure made the
// change: a client counts as affiliated to the regroups of its groups, a partner's group
// that it has left shows as deaffiliating, and a client that has joined a group is sent
// that group's regroup MESSAGE and outstanding alerts. Enforce applies the rules to
// stored records again, after policy or a position has changed.
package userrecord

import (
	"slices"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/delivery"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/tables"
	"mcxd/sip"
)

// Options is what Records needs.
type Options struct {
	Tables  *tables.Tables
	Users   *store.Table[model.UserKey, model.User]
	Notices *delivery.Notices
	Outbox  *outbound.Outbox
	// Settings and Presence are the publications that end with their client.
	Settings, Presence *sip.Publications
	// MaxClients is the limit for a user whose profile has none.
	MaxClients int
	Log        zerolog.Logger
}

// Records begins edits of users' records.
type Records struct {
	options Options
	db      *tables.Tables
}

// New returns a Records.
func New(options Options) *Records { return &Records{options, options.Tables} }

// Edit is a user's record while a transaction changes it. Its Clients are a copy, but
// the slices inside them are the stored record's: replace those, and never change them.
type Edit struct {
	model.User
	Policy rules.UserPolicy

	records   *Records
	db        *tables.Tables
	tx        *store.Tx
	restarted ident.Client // a client that has just started, and so knows of no regroup or alert
	decided   ident.Group  // a partner's group that is left without waiting for its owning server
}

// Begin starts an edit of a user's record, which need not exist yet.
func (r *Records) Begin(tx *store.Tx, svc service.ID, id ident.User) *Edit {
	return &Edit{
		User:   model.User{Clients: slices.Clone(r.db.User(tx, svc, id).AllClients())},
		Policy: r.db.UserPolicy(tx, svc, id), records: r, db: r.db, tx: tx,
	}
}

// Save stores the record. It may be edited and saved again.
func (e *Edit) Save() {
	users, key := e.records.options.Users, model.Scope(e.Policy.Service, e.Policy.User)
	e.Clients = slices.DeleteFunc(e.Clients, func(c model.Client) bool { return c.OfPartner && len(c.Groups()) == 0 })
	if len(e.Clients) == 0 {
		users.Delete(e.tx, key)
		return
	}
	e.UpdateRegroups()
	stored := users.Get(e.tx, key)
	for i := range e.Clients {
		c := &e.Clients[i]
		was := stored.Client(c.ID)
		if e.noteDeaffiliating(c, was); c.ID == e.restarted {
			was, e.restarted = nil, ""
		}
		e.sendPendingOnAffiliation(c, was)
	}
	users.Put(e.tx, key, &model.User{Clients: slices.Clone(e.Clients)})
}

// MarkRestarted makes the next Save treat all of a client's affiliations as new.
func (e *Edit) MarkRestarted(client ident.Client) { e.restarted = client }

// sendPendingOnAffiliation sends a client the regroup MESSAGE and the outstanding alerts of each
// group that it has just joined (TS 24.379 9.2.2.3.3, 12.1.3.4). was is nil for a new client.
func (e *Edit) sendPendingOnAffiliation(c, was *model.Client) {
	for _, a := range c.Affiliations {
		if was != nil && (was.Reachable() || was.OfPartner) && was.Affiliation(a.Group) != nil {
			continue
		}
		if a.ViaRegroup {
			e.announceRegroup(c, a.Group)
		}
		for key := range e.db.Alerts.ByGroup.Find(e.tx, model.Scope(e.Policy.Service, a.Group)) {
			e.records.options.Notices.AlertTo(e.tx, key, e.Policy.User, c)
		}
	}
}

// Now returns the time, but later than any PUBLISH in the record, so that it also orders the changes.
func (e *Edit) Now() model.Instant { return max(store.Now(), e.LastPublished()+1) }

// maxLogged bounds the log lines of one request.
const maxLogged = 100

// Log logs the reasons under a message such as "refused", if the transaction commits.
func (e *Edit) Log(message string, client ident.Client, reasons ...refuse.Reason) {
	if len(reasons) == 0 {
		return
	}
	log, svc, user := &e.records.options.Log, e.Policy.Service, e.Policy.User
	logged, more := slices.Clone(reasons[:min(len(reasons), maxLogged)]), len(reasons)-maxLogged
	e.records.options.Outbox.After(e.tx, func() {
		for i, why := range logged {
			event := log.Info().Str("client", string(client))
			if i == maxLogged-1 {
				event.Int("more", more)
			}
			refusallog.New(event).Service(svc).User(string(user)).Group(string(why.Group)).
				Msg(message, string(why.Rule), why.Text)
		}
	})
}
