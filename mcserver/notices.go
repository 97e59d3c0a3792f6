package mcserver

import (
	"cmp"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// maxWaitingNotices bounds a lane. Beyond it the oldest leaves out of turn.
const maxWaitingNotices = 64

// lane is the notices about one group for one device. They leave one at a time
// (RFC 3428 8), or else a cancellation could overtake its alert, which is larger
// and may be lost or go by another transport.
type lane struct {
	svc    service.ID
	user   ident.URI
	client ident.Client
	group  ident.Group
}

// notice sends a MESSAGE, and then reports once whether any answer came.
type notice func(done func(answered bool))

// lanes holds what waits in each lane that has a notice under way. Only the outbox's worker uses it.
type lanes map[lane][]notice

// add sends the notice in its turn. later must pass its argument to that worker.
func (l lanes) add(key lane, n notice, later func(func())) {
	waiting, busy := l[key]
	if len(waiting) == maxWaitingNotices {
		waiting[0](func(bool) {})
		waiting = waiting[1:]
	}
	if l[key] = append(waiting, n); !busy {
		l.next(key, true, later)
	}
}

// next follows the end of a notice. After silence the rest do not wait for each other.
func (l lanes) next(key lane, answered bool, later func(func())) {
	waiting := l[key]
	if !answered || len(waiting) == 0 {
		delete(l, key)
		for _, n := range waiting {
			n(func(bool) {})
		}
		return
	}
	l[key] = waiting[1:]
	waiting[0](func(answered bool) { later(func() { l.next(key, answered, later) }) })
}

// tell sends a notice to a device once the transaction has committed. It is
// not sent again after a crash: what it tells of can also be subscribed to.
func (s *Server) tell(tx *store.Tx, dev *device, what string, info sipbody.Info, more ...sip.Part) {
	s.tellAbout(tx, dev, cmp.Or(info.CallingGroup, info.AssociatedGroup), what, info, func() []sip.Part { return more })
}

// tellAbout is tell with more parts that are rendered outside the transaction.
func (s *Server) tellAbout(tx *store.Tx, dev *device, group ident.Group, what string, info sipbody.Info, more func() []sip.Part) {
	if !dev.reachable() {
		return
	}
	key, to := lane{info.Service, info.RequestURI, dev.ID, group}, []sip.Endpoint{dev.Endpoint}
	send := func(done func(answered bool)) {
		s.config.SIP.Send(s.message(to, info, more()...), func(response sip.Response, err error) {
			if done(err == nil); err != nil || response.Status >= 300 {
				s.config.Log.Info().Stringer("service", info.Service).Str("user", string(info.RequestURI)).
					Int("status", response.Status).AnErr("reason", err).Msg(what + " was not taken")
			}
		})
	}
	s.outbox.after(tx, func() {
		if group == "" {
			send(func(bool) {})
		} else {
			s.notices.add(key, send, s.outbox.add)
		}
	})
}
