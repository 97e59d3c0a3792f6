package gms

import (
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// decidedHeader is our extension. It has the time, in milliseconds, at which the
// forming GMS decided on a request, so that one that is overtaken on its way
// does not undo a later one. It also promises that the temporary group's
// document can be read before the notification is answered.
const decidedHeader = "Mcxd-Decided"

// markSelector takes any prefixes, because some servers bind none in the query.
var markSelector = regexp.MustCompile(
	`^(?:[\w.-]+:)?group/(?:[\w.-]+:)?list-service/(?:[\w.-]+:)?on-network-regrouped\[@` + temporaryID + `=["'](.*)["']\]$`)

// markRequest addresses the mark of a temporary group in a partner's document.
func markRequest(method string, constituent, into ident.Group, decided store.Instant) partnerRequest {
	step := "mcpttgi:on-network-regrouped[@" + temporaryID + `="` + xmltree.Escape(string(into)) + `"]`
	return partnerRequest{
		method: method, group: constituent, header: http.Header{decidedHeader: {strconv.FormatInt(int64(decided), 10)}},
		node: "group/list-service/" + url.PathEscape(step) + "?xmlns(mcpttgi=" + document.GroupInfoNS + ")",
	}
}

// selectedMark gives the temporary group whose mark a POST or a DELETE addresses, or "".
func selectedMark(r xcap.Request) ident.Group {
	if r.Node == "" || r.HTTP.Method != http.MethodPost && r.HTTP.Method != http.MethodDelete {
		return ""
	}
	node, _ := url.PathUnescape(r.Node) // what is malformed names no group
	match := markSelector.FindStringSubmatch(node)
	if match == nil {
		return ""
	}
	value, _ := xmltree.ParseAttrValue(match[1])
	return ident.Group(canonicalID(value))
}

// serve answers a forming GMS: a check, a notification or a tear-down. An admin
// may remove the mark of a partner that will not come back.
func (m *foreignMarks) serve(who *caller, id, into ident.Group, r xcap.Request) (*xcap.Response, error) {
	if peer := who.partner(); peer != nil {
		switch {
		case who.id() != "":
			return nil, forbid("only the GMS of %s may regroup a group of this system, not its user %s", peer, who)
		case into.Domain() != peer.Domain:
			return nil, forbid("%s may speak only of temporary groups in its own domain, not of %s", peer, into)
		}
	}
	stamp, _ := strconv.ParseInt(r.HTTP.Header.Get(decidedHeader), 10, 64) // 0 stands for none
	decided := store.Instant(max(stamp, 0))
	var err error
	if r.HTTP.Method == http.MethodDelete {
		err = m.server.config.Store.Update(func(tx *store.Tx) error { return m.remove(tx, who, id, into, decided) })
	} else {
		err = m.post(who, id, into, decided, r)
	}
	if err != nil {
		return nil, err
	}
	return &xcap.Response{Status: http.StatusOK}, nil
}

func (m *foreignMarks) post(who *caller, id, into ident.Group, decided store.Instant, r xcap.Request) error {
	s := m.server
	op, mark, err := m.readMark(r)
	switch peer := who.partner(); {
	case err != nil:
		return err
	case !peer.Regroup:
		return noRegroupWith(peer)
	case mark.Into != into || !slices.Contains(mark.Constituents, id):
		return xcap.Refuse(http.StatusBadRequest, "the <on-network-regrouped> must name %s, as the URI does, and list %s", into, id)
	case mark.Requestor != anonymous && !peer.SpeaksFor(mark.Requestor):
		return speaksOnlyForItsOwn(peer, ident.URI(mark.Requestor))
	}
	s.config.Store.View(func(st store.Reader) { _, err = m.mayMark(st, id, mark) })
	if err != nil || op == document.RegroupCheck {
		return err
	}
	// A notification may arrive after its own tear-down. The forming GMS knows.
	regroup, err := m.fetch(r.HTTP.Context(), into, &partnerRegroup{})
	switch {
	case decided == 0 && err != nil:
		regroup = &partnerRegroup{}
	case err != nil:
		return forbid("the temporary group cannot be confirmed: %v", err)
	case decided != 0 && !regroup.lists(id):
		return forbid("the temporary group %s does not exist, or does not have %s", into, id)
	}
	regroup.Decided, regroup.Marked = decided, store.Now()
	return s.config.Store.Update(func(tx *store.Tx) error { return m.place(tx, who, id, mark, regroup) })
}

func (m *foreignMarks) readMark(r xcap.Request) (op document.MarkOperation, mark policy.RegroupMark, err error) {
	body, err := r.ReadPost()
	if err != nil {
		return op, mark, err
	}
	if _, err := m.server.validate(body, gmopRoot); err != nil {
		return op, mark, err
	}
	for _, op := range []document.MarkOperation{document.RegroupCheck, document.RegroupNotification} {
		if operation := gmopOperation(body, string(op)); operation != nil {
			if mark, err = document.ReadMark(body, operation); err != nil {
				return op, mark, constraintFailure(err)
			}
			return op, mark, nil
		}
	}
	return op, mark, xcap.Refuse(http.StatusBadRequest, "a POST to a mark is a <%s> or a <%s>", document.RegroupCheck, document.RegroupNotification)
}

// mayMark applies the rules for a constituent, and gives it with the services
// that it may share. One that has the mark already may have it again.
func (m *foreignMarks) mayMark(r store.Reader, id ident.Group, mark policy.RegroupMark) (*policy.Group, error) {
	s := m.server
	group := s.Group(r, id)
	if group == nil {
		return nil, xcap.Refuse(http.StatusNotFound, "there is no group %s in this system", id)
	}
	shared, err := sharedWith(group, s.systemsOf(mark.Into, mark.Constituents)...)
	if err != nil || markedInto(group, mark.Into) {
		return shared, err
	}
	return shared, s.groups.mayJoin(r, id)
}

func markedInto(group *policy.Group, into ident.Group) bool {
	return group != nil && len(group.Regrouped) > 0 && group.Regrouped[0].Into == into
}

func (m *foreignMarks) place(tx *store.Tx, who *caller, id ident.Group, mark policy.RegroupMark, regroup *partnerRegroup) error {
	group, err := m.mayMark(tx, id, mark)
	if err != nil {
		return err
	}
	if known := m.table.Get(tx, mark.Into); known != nil && regroup.Decided != 0 && regroup.Decided < known.Decided {
		return forbid("a later notification for %s has overtaken this one", mark.Into)
	}
	temporary := &policy.Group{Services: group.Services, Settings: [service.Count]policy.Settings{mark.Settings, mark.Settings, mark.Settings}}
	if regroup.lists(id) {
		temporary = regroup.policy
	}
	if _, err := regroupServices(temporary.Services, []*policy.Group{group}); err != nil {
		return err
	}
	mark.SecurityLowered, mark.Unused = lowersSecurity(temporary, group), servicesLacking(temporary)
	m.table.Put(tx, ident.Group(strings.Clone(string(mark.Into))), regroup)
	if markedInto(group, mark.Into) && sameMark(group.Regrouped[0], mark) {
		return nil
	}
	m.logMark(tx, who.String(), id, mark.Into, "group regrouped by a partner")
	return m.server.groups.mark(tx, group.ID, mark)
}

func servicesLacking(group *policy.Group) (lacking [service.Count]bool) {
	for svc, has := range group.Services {
		lacking[svc] = !has
	}
	return lacking
}

func sameMark(a, b policy.RegroupMark) bool {
	return a.Requestor == b.Requestor && a.Settings == b.Settings && a.SecurityLowered == b.SecurityLowered && a.Unused == b.Unused &&
		slices.Equal(a.Constituents, b.Constituents)
}

func (m *foreignMarks) remove(tx *store.Tx, who *caller, id, into ident.Group, decided store.Instant) error {
	group, known := m.server.Group(tx, id), m.table.Get(tx, into)
	if known == nil || !markedInto(group, into) || decided != 0 && decided < known.Decided {
		return xcap.Refuse(http.StatusNotFound, "group %s has no mark of that regroup into %s", id, into)
	}
	m.unmark(tx, who.String(), group.ID, into)
	return nil
}

// unmark forgets the temporary group with its last mark.
func (m *foreignMarks) unmark(tx *store.Tx, by string, id, into ident.Group) {
	m.server.groups.unmark(tx, id)
	m.logMark(tx, by, id, into, "mark of a partner's regroup removed")
	if len(m.marked.Keys(tx, into)) == 0 {
		m.table.Delete(tx, into)
	}
}

func (m *foreignMarks) logMark(tx *store.Tx, by string, id, into ident.Group, event string) {
	tx.OnCommit(func() {
		m.server.config.Log.Info().Str("user", by).Str("group", string(id)).Str("into", string(into)).Msg(event)
	})
}
