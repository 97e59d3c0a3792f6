package client

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/xml/xmltree"
)

var acceptedMethods = []sip.RequestMethod{sip.NOTIFY, sip.MESSAGE, sip.OPTIONS, sip.INFO, sip.BYE}

func (c *Client) answer(request *sip.Request) *sip.Response {
	status, reason := c.statusFor(request)
	response := sip.NewResponseFromRequest(request, status, reason, nil)
	if status == sip.StatusBadRequest {
		return response
	}
	// sipgo makes a new tag each time, but a retransmission must get the same response (RFC 3261 8.2.6.2).
	if !request.To().Params.Has("tag") {
		response.To().Params.Add("tag", c.tag)
	}
	return response
}

func (c *Client) statusFor(request *sip.Request) (status int, reason string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case checkRequest(request) != nil:
		return sip.StatusBadRequest, "Bad Request"
	case request.IsInvite():
		return sip.StatusTemporarilyUnavailable, "Temporarily Unavailable"
	case request.IsCancel(), request.Method == sip.NOTIFY && c.subscriptions[request.CallID().Value()] == nil:
		return sip.StatusCallTransactionDoesNotExists, "Call/Transaction Does Not Exist"
	case slices.Contains(acceptedMethods, request.Method):
		return sip.StatusOK, "OK"
	}
	return sip.StatusNotImplemented, "Not Implemented"
}

func (c *Client) received(request *sip.Request, status int) {
	if status == sip.StatusCallTransactionDoesNotExists {
		return
	}
	if err := c.handleRequest(request); err != nil {
		c.printf("cannot read a %s of the server: %v", request.Method, err)
	}
}

// handleRequest applies a request from the server to the client's state, and prints what it means.
func (c *Client) handleRequest(request *sip.Request) error {
	bodies, err := bodiesByType(request)
	if err = cmp.Or(checkRequest(request), err); err != nil {
		return err
	}
	c.update(func() {
		switch request.Method {
		case sip.NOTIFY:
			err = c.handleNotify(request, bodies[sipbody.PresenceType])
		case sip.MESSAGE, sip.INVITE, sip.INFO:
			err = c.handleBodies(request.Method, bodies)
		}
	})
	return err
}

// handleBodies handles the MC bodies of a MESSAGE, INVITE or INFO, with the state locked.
func (c *Client) handleBodies(method sip.RequestMethod, bodies map[string]string) error {
	svc := c.config.Service
	types := svc.Names()
	if body := bodies[types.RegroupType]; body != "" {
		return c.handleRegroup(body)
	}
	if body := bodies[types.CommandType]; body != "" {
		return c.handleAffiliationCommand(body)
	}
	if bodies[types.InfoType] == "" {
		return nil
	}
	document, err := xmltree.Parse(strings.TrimSpace(bodies[types.InfoType]))
	if err != nil {
		return err
	}
	info := readInfo(document.Root, types.Prefix+"-")
	if info.is("alert-ind-rcvd") || info.is("emergency-ind-rcvd") {
		c.receipts++
		return nil
	}
	if method == sip.INVITE {
		c.printf("declined a call in %s, having no media", names(c, info["calling-group-id"]))
	}
	// A location body may also be a configuration, which has no position.
	at, _ := sipbody.ReadReport(svc, bodies[types.LocationType])
	c.printIndications(info, at)
	return nil
}

// infoValues holds the values of an info body, by element name without the service's prefix.
type infoValues map[string]string

func readInfo(root *xmltree.Element, prefix string) infoValues {
	info := infoValues{}
	var visit func(*xmltree.Element)
	visit = func(e *xmltree.Element) {
		value := e.Value()
		for _, child := range e.Children {
			visit(child)
			value = child.Value()
		}
		info[strings.TrimPrefix(e.Name.Local, prefix)] = value
	}
	visit(root)
	return info
}

func (info infoValues) is(indicator string) bool {
	set, _ := strconv.ParseBool(info[indicator])
	return set
}

func (c *Client) printIndications(info infoValues, at *geo.Point) {
	group, user := names(c, info["calling-group-id"]), names(c, cmp.Or(info["calling-user-id"], "the server"))
	for _, kind := range [...][2]string{
		{"alert-ind", "emergency alert"}, {"emergency-ind", "emergency state"}, {"imminentperil-ind", "imminent peril"},
	} {
		switch indicator, words := kind[0], kind[1]; {
		case info.is(indicator) && at != nil:
			c.printf("%s in %s from %s at %s", strings.ToUpper(words), group, user, degrees(*at))
		case info.is(indicator):
			c.printf("%s in %s from %s", strings.ToUpper(words), group, user)
		// An emergency without an alert has a false alert-ind, which cancels nothing.
		case info[indicator] != "" && (indicator != "alert-ind" || !info.is("emergency-ind")):
			c.printf("%s cancelled the %s in %s", user, words, group)
		}
	}
	if info["group-geo-area-ind"] != "" {
		movement := "left"
		if info.is("group-geo-area-ind") {
			movement = "entered"
		}
		c.printf("%s the area of %s", movement, names(c, info["associated-group-id"]))
	}
}

func (c *Client) handleRegroup(body string) error {
	regroup, err := sipbody.ReadRegroup(c.config.Service, body)
	switch {
	case err != nil:
		return err
	case regroup.Remove:
		delete(c.regroups, regroup.ID)
		c.printf("the regroup %s has ended", names(c, regroup.ID))
	default:
		// The users of a user regroup affiliate to it as to any group.
		c.regroups[regroup.ID] = len(regroup.Groups) > 0
		c.printf("the regroup %s joins %s", names(c, regroup.ID), c.constituents(regroup))
	}
	return nil
}

// handleAffiliationCommand only prints the request: in negotiated mode the user decides (TS 24.379 9.2.1.5).
func (c *Client) handleAffiliationCommand(body string) error {
	document, err := xmltree.Parse(strings.TrimSpace(body))
	if err != nil {
		return err
	}
	for _, command := range document.Root.Children {
		var groups []string
		for _, group := range command.Children {
			groups = append(groups, group.Value())
		}
		c.printf("asked to %s: %s", command.Name.Local, names(c, groups...))
	}
	return nil
}
