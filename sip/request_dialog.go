package sip

import (
	"slices"

	"mcxd/internal/store"
)

// checkDialog applies RFC 3261 12.2.2 to an OPTIONS or a MESSAGE with a To tag, whose handlers know nothing
// of dialogs.
//
// An OPTIONS in a dialog asks whether that still exists, so it may get 481. A MESSAGE in an unknown dialog
// is served, as 12.2.2 allows, since it may be an alert.
func (s *Server) checkDialog(r *Request) error {
	method := r.msg.Method
	if method != "OPTIONS" && method != "MESSAGE" || !r.to.Params.Has("tag") {
		return nil
	}
	latest, found := s.sessions.remoteCSeq(r)
	if !found {
		latest, found = s.notifier.remoteCSeq(r)
	}
	if !found {
		_, found = s.subscribers.Load(r.to.Params.Get("tag"))
	}
	switch {
	case !found && method == "OPTIONS":
		return Refuse(481, "there is no such dialog: it may have ended")
	case found && r.cseq < latest:
		return Refuse(500, "CSeq %d is older than the %d of this dialog", r.cseq, latest)
	}
	return nil
}

// remoteCSeq returns the peer's latest CSeq in the request's session. The request's own counts only if it
// comes from the peer, since an OPTIONS is not authenticated.
func (t *sessions) remoteCSeq(r *Request) (latest uint32, found bool) {
	t.mu.Lock()
	c := t.byTag[r.to.Params.Get("tag")]
	t.mu.Unlock()
	if c == nil {
		return 0, false
	}
	done := make(chan struct{})
	c.post(func() {
		defer close(done)
		found = c.state != terminated && r.callID == c.callID &&
			(c.state == early || r.from.Params.Get("tag") == c.remoteTag)
		if found && (r.sender == c.peer || slices.Contains(c.origins, r.origin())) {
			c.remoteCSeq = max(c.remoteCSeq, r.cseq)
		}
		latest = c.remoteCSeq
	})
	<-done
	return latest, found
}

// remoteCSeq returns the CSeq of the latest SUBSCRIBE in the request's dialog.
func (n *notifier) remoteCSeq(r *Request) (latest uint32, found bool) {
	n.server.store.View(func(st store.Reader) {
		sub := n.table.Get(st, dialogKey(r.to.Params.Get("tag")))
		if sub != nil && sub.CallID == r.callID && tagOf(sub.Remote) == r.from.Params.Get("tag") {
			latest, found = sub.RemoteCSeq, true
		}
	})
	return latest, found
}
