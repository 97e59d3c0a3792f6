package subscription

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/sip"
)

// partnerUserWatcher notifies a serving server of the tuple of one of its users (TS 24.379 9.2.2.3.5).
type partnerUserWatcher struct {
	watcher
	sent     string // without its p-id
	answered store.Instant
}

func (w *partnerUserWatcher) Next(full bool) (sip.Notification, bool) {
	var (
		n, p    = w.notifier, w.params
		svc, id = p.Service, ident.Group(p.Target)
		why     refuse.Reason
		last    *model.PartnerPublish
		data    policy.GroupData
	)
	n.db.Store.View(func(r store.Reader) {
		if why = new(n.db.UserPolicy(r, svc, p.Subscriber)).MayPartnerUserAffiliate(id); why.Refused() {
			return
		}
		last = n.db.PartnerPublishes.Get(r, model.MemberKeyOf(svc, id, p.Subscriber))
		if u := n.db.User(r, svc, p.Subscriber); len(u.ClientsIn(id)) > 0 {
			data.Members = []policy.MemberData{n.describer.Member(r, id, p.Subscriber, u)}
		}
		if g := n.db.Group(r, svc, id); !g.Temporary {
			data.Regroup = n.describer.Regroup(r, g)
		}
	})
	if why.Refused() {
		return why.FinalNotify(sipbody.NewPresence(svc, p.entity()).End()), true
	}
	notification, changed := ifChanged(&w.sent, sipbody.RenderOwningNotify(svc, p.entity(), &data, ""), full)
	if answered := w.answered; last != nil && last.At > answered {
		w.answered = last.At
		body := sipbody.RenderOwningNotify(svc, p.entity(), &data, last.PID)
		return sip.Notification{Body: body, Undelivered: func() { w.answered = answered }}, true
	}
	return notification, changed
}
