package gms

import (
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/docstore"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// decidedHeader is an mcxd extension. It carries the time, in milliseconds, at which the forming
// GMS decided on a request, so that a delayed request does not undo a later one. It also promises
// that the temporary group's document can be read before the notification is answered.
const decidedHeader = "Mcxd-Decided"

// regroupedSelector accepts any namespace prefixes, because some servers bind none in the query.
var regroupedSelector = regexp.MustCompile(
	`^(?:[\w.-]+:)?group/(?:[\w.-]+:)?list-service/(?:[\w.-]+:)?on-network-regrouped\[@` +
		temporaryID + `=["'](.*)["']\]$`)

// regroupedRequest addresses a temporary group's <on-network-regrouped> element in a partner's
// document.
func regroupedRequest(method string, constituent, into ident.Group, decided store.Instant) partnerRequest {
	step := "mcpttgi:on-network-regrouped[@" + temporaryID + `="` + xmltree.Escape(string(into)) + `"]`
	return partnerRequest{
		method: method, group: constituent, header: http.Header{decidedHeader: {strconv.FormatInt(int64(decided), 10)}},
		node: "group/list-service/" + url.PathEscape(step) + "?xmlns(mcpttgi=" + document.GroupInfoNS + ")",
	}
}

// selectedRegroup returns the temporary group whose <on-network-regrouped> element a POST or a
// DELETE addresses, or "".
func selectedRegroup(r xcap.Request) ident.Group {
	if r.Node == "" || r.HTTP.Method != http.MethodPost && r.HTTP.Method != http.MethodDelete {
		return ""
	}
	node, _ := url.PathUnescape(r.Node) // what is malformed names no group
	match := regroupedSelector.FindStringSubmatch(node)
	if match == nil {
		return ""
	}
	value, _ := xmltree.ParseAttrValue(match[1])
	return ident.Group(docstore.CanonicalID(value))
}

// serve handles a forming GMS's check, notification or tear-down. An admin may also send the
// tear-down, for a partner that is gone for good.
func (p *partnerRegroups) serve(who *access.Caller, id, into ident.Group, r xcap.Request) (*xcap.Response, error) {
	if peer := who.Partner(); peer != nil {
		switch {
		case who.ID() != "":
			return nil, access.Forbid("only the GMS of %s may regroup a group of this system, not its user %s",
				peer, who)
		case into.Domain() != peer.Domain:
			return nil, access.Forbid("%s may speak only of temporary groups in its own domain, not of %s", peer, into)
		}
	}
	stamp, _ := strconv.ParseInt(r.HTTP.Header.Get(decidedHeader), 10, 64) // 0 stands for none
	decided := store.Instant(max(stamp, 0))
	var err error
	if r.HTTP.Method == http.MethodDelete {
		err = p.server.config.Store.Update(func(tx *store.Tx) error { return p.remove(tx, who, id, into, decided) })
	} else {
		err = p.post(who, id, into, decided, r)
	}
	if err != nil {
		return nil, err
	}
	return &xcap.Response{Status: http.StatusOK}, nil
}

func (p *partnerRegroups) post(who *access.Caller, id, into ident.Group, decided store.Instant, r xcap.Request) error {
	s := p.server
	op, element, err := p.readElement(r)
	switch peer := who.Partner(); {
	case err != nil:
		return err
	case !peer.Regroup:
		return noRegroupWith(peer)
	case element.Into != into || !slices.Contains(element.Constituents, id):
		return xcap.Refuse(http.StatusBadRequest,
			"the <on-network-regrouped> must name %s, as the URI does, and list %s", into, id)
	case element.Requestor != anonymous && !peer.SpeaksFor(element.Requestor):
		return access.RefuseAssertion(peer, ident.URI(element.Requestor))
	}
	s.config.Store.View(func(st store.Reader) { _, err = p.checkConstituent(st, id, element) })
	if err != nil || op == document.RegroupCheck {
		return err
	}
	// A notification may arrive after its own tear-down, so ask the forming GMS whether the group
	// exists.
	regroup, err := p.fetch(r.HTTP.Context(), into, &partnerRegroup{})
	switch {
	case decided == 0 && err != nil:
		regroup = &partnerRegroup{}
	case err != nil:
		return access.Forbid("the temporary group cannot be confirmed: %v", err)
	case decided != 0 && !regroup.lists(id):
		return access.Forbid("the temporary group %s does not exist, or does not have %s", into, id)
	}
	regroup.Decided, regroup.Notified = decided, store.Now()
	return s.config.Store.Update(func(tx *store.Tx) error { return p.store(tx, who, id, element, regroup) })
}

func (p *partnerRegroups) readElement(
	r xcap.Request,
) (op document.ConstituentOperation, element policy.RegroupMark, err error) {
	body, err := r.ReadPost()
	if err != nil {
		return op, element, err
	}
	if _, err := p.server.parser.Validate(body, gmopRoot); err != nil {
		return op, element, err
	}
	for _, op := range []document.ConstituentOperation{document.RegroupCheck, document.RegroupNotification} {
		if operation := gmopOperation(body, string(op)); operation != nil {
			if element, err = document.ReadRegrouped(body, operation); err != nil {
				return op, element, docstore.ConstraintFailure(err)
			}
			return op, element, nil
		}
	}
	return op, element, xcap.Refuse(http.StatusBadRequest,
		"a POST to a mark is a <%s> or a <%s>", document.RegroupCheck, document.RegroupNotification)
}

// checkConstituent applies the rules for a constituent, and returns it with the services that it
// may share. A group that is already in this regroup passes, so a notification may be repeated.
func (p *partnerRegroups) checkConstituent(
	r store.Reader, id ident.Group, element policy.RegroupMark,
) (*policy.Group, error) {
	s := p.server
	group := s.Group(r, id)
	if group == nil {
		return nil, xcap.Refuse(http.StatusNotFound, "there is no group %s in this system", id)
	}
	shared, err := sharedWith(group, s.otherDomains(element.Into, element.Constituents)...)
	if err != nil || isRegroupedInto(group, element.Into) {
		return shared, err
	}
	return shared, s.groups.checkAvailable(r, id)
}

func isRegroupedInto(group *policy.Group, into ident.Group) bool {
	return group != nil && len(group.Regrouped) > 0 && group.Regrouped[0].Into == into
}

func (p *partnerRegroups) store(
	tx *store.Tx, who *access.Caller, id ident.Group, element policy.RegroupMark, regroup *partnerRegroup,
) error {
	group, err := p.checkConstituent(tx, id, element)
	if err != nil {
		return err
	}
	if known := p.table.Get(tx, element.Into); known != nil && regroup.Decided != 0 && regroup.Decided < known.Decided {
		return access.Forbid("a later notification for %s has overtaken this one", element.Into)
	}
	temporary := &policy.Group{
		Services: group.Services,
		Settings: [service.Count]policy.Settings{element.Settings, element.Settings, element.Settings},
	}
	if regroup.lists(id) {
		temporary = regroup.policy
	}
	if _, err := regroupServices(temporary.Services, []*policy.Group{group}); err != nil {
		return err
	}
	element.SecurityLowered, element.Unused = lowersSecurity(temporary, group), servicesLacking(temporary)
	p.table.Put(tx, ident.Group(strings.Clone(string(element.Into))), regroup)
	if isRegroupedInto(group, element.Into) && sameElement(group.Regrouped[0], element) {
		return nil
	}
	p.logChange(tx, who.String(), id, element.Into, "group regrouped by a partner")
	return p.server.groups.putRegrouped(tx, group.ID, element)
}

func servicesLacking(group *policy.Group) (lacking [service.Count]bool) {
	for svc, has := range group.Services {
		lacking[svc] = !has
	}
	return lacking
}

func sameElement(a, b policy.RegroupMark) bool {
	return a.Requestor == b.Requestor && a.Settings == b.Settings &&
		a.SecurityLowered == b.SecurityLowered && a.Unused == b.Unused &&
		slices.Equal(a.Constituents, b.Constituents)
}

func (p *partnerRegroups) remove(tx *store.Tx, who *access.Caller, id, into ident.Group, decided store.Instant) error {
	group, known := p.server.Group(tx, id), p.table.Get(tx, into)
	if known == nil || !isRegroupedInto(group, into) || decided != 0 && decided < known.Decided {
		return xcap.Refuse(http.StatusNotFound, "group %s has no mark of that regroup into %s", id, into)
	}
	p.removeRegrouped(tx, who.String(), group.ID, into)
	return nil
}

// removeRegrouped removes a constituent's element. With the last one it deletes the temporary
// group's record.
func (p *partnerRegroups) removeRegrouped(tx *store.Tx, by string, id, into ident.Group) {
	p.server.groups.removeRegrouped(tx, id)
	p.logChange(tx, by, id, into, "mark of a partner's regroup removed")
	if len(p.constituents.Keys(tx, into)) == 0 {
		p.table.Delete(tx, into)
	}
}

func (p *partnerRegroups) logChange(tx *store.Tx, by string, id, into ident.Group, event string) {
	tx.OnCommit(func() {
		p.server.config.Log.Info().Str("user", by).Str("group", string(id)).Str("into", string(into)).Msg(event)
	})
}
