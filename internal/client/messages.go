package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/xml/xmltree"
)

func (c *Client) reportPosition(ctx context.Context, at geo.Point) error {
	if _, err := c.askServer(ctx, c.forService("MESSAGE", c.info(sipbody.Info{Client: c.config.ID}), c.report(at, "NonEmergency"))); err != nil {
		return err
	}
	c.position = &at
	c.say("reported the position %s", degrees(at))
	return nil
}

func degrees(at geo.Point) string { return fmt.Sprintf("%.4f, %.4f", at.Lat, at.Lon) }

// indicate sends an indicator by MESSAGE, and waits for the receipt (TS 24.379 12.1.1).
func (c *Client) indicate(ctx context.Context, info sipbody.Info, done string) error {
	info.Client = c.config.ID
	parts := []sipmsg.Part{c.info(info)}
	if info.Alert == sipbody.True && c.position != nil {
		parts = append(parts, c.report(*c.position, "Emergency"))
	}
	var before int
	c.update(func() { before = c.receipts })
	_, err := c.askServer(ctx, c.forService("MESSAGE", parts...))
	if err == nil {
		err = c.expect(ctx, "receipt", func() bool { return c.receipts > before })
	}
	if err == nil {
		c.say("%s %s", done, names(c, info.RequestURI))
	}
	return err
}

// raiseEmergency makes an emergency call and leaves it at once: only a call sets
// the group's state, which then outlasts it.
func (c *Client) raiseEmergency(ctx context.Context, group ident.URI) error {
	call, response, err := c.invite(ctx, group, "chat")
	if wrong, ok := errors.AsType[refusal](err); ok && strings.HasPrefix(warnings(wrong.Message), ": 117 ") {
		call, response, err = c.invite(ctx, group, "prearranged")
	}
	if err != nil {
		return err
	}
	c.say("put %s in the emergency state%s", names(c, group), warnings(response))
	if _, err := c.ask(ctx, call, request{method: "BYE"}); err != nil && !refusedWith(err, 481) {
		return fmt.Errorf("leaving the call: %w", err)
	}
	return nil
}

func (c *Client) invite(ctx context.Context, group ident.URI, kind string) (*dialog, *sipmsg.Message, error) {
	call := c.newDialog(c.config.PSI)
	info := sipbody.Info{SessionType: kind, RequestURI: group, Client: c.config.ID, Emergency: sipbody.True, Alert: sipbody.False}
	response, err := c.ask(ctx, &call, c.forService("INVITE", c.offer(), c.info(info)).with("Contact", c.contact()))
	return &call, response, err
}

func (c *Client) regroup(ctx context.Context, regroup sipbody.Regroup) error {
	svc := c.config.Service
	body := sipmsg.Part{Type: svc.Names().RegroupType, Body: regroup.Render(svc)}
	if _, err := c.askServer(ctx, c.forService("MESSAGE", c.info(sipbody.Info{Client: c.config.ID}), body)); err != nil {
		return err
	}
	c.update(func() { c.regroups[regroup.ID] = len(regroup.Groups) > 0 })
	if regroup.Remove {
		c.say("removed the regroup %s", names(c, regroup.ID))
	} else {
		c.say("regrouped %s into %s", c.constituents(&regroup), names(c, regroup.ID))
	}
	return nil
}

func (c *Client) constituents(regroup *sipbody.Regroup) string {
	if len(regroup.Groups) > 0 {
		return names(c, regroup.Groups...)
	}
	return names(c, regroup.Users...)
}

// hear tells of a request of the server's.
func (c *Client) hear(m *sipmsg.Message) error {
	parts, err := m.Parts()
	if err = cmp.Or(m.Defect, err); err != nil {
		return err
	}
	bodies := map[string]string{}
	for _, part := range parts {
		bodies[part.Type] = part.Body
	}
	c.update(func() {
		switch m.Method {
		case "NOTIFY":
			err = c.notified(m, bodies[sipbody.PresenceType])
		case "MESSAGE", "INVITE", "INFO":
			err = c.told(m.Method, bodies)
		}
	})
	return err
}

func (c *Client) told(method string, bodies map[string]string) error {
	svc := c.config.Service
	types := svc.Names()
	if body := bodies[types.RegroupType]; body != "" {
		return c.toldOfRegroup(body)
	}
	if body := bodies[types.CommandType]; body != "" {
		return c.toldToChange(body)
	}
	if bodies[types.InfoType] == "" {
		return nil
	}
	document, err := xmltree.Parse(strings.TrimSpace(bodies[types.InfoType]))
	if err != nil {
		return err
	}
	n := readNotice(document.Root, types.Prefix+"-")
	if n.is("alert-ind-rcvd") || n.is("emergency-ind-rcvd") {
		c.receipts++
		return nil
	}
	if method == "INVITE" {
		c.say("declined a call in %s, having no media", names(c, n["calling-group-id"]))
	}
	// The body may as well be a configuration, which has no position.
	at, _ := sipbody.ReadReport(svc, bodies[types.LocationType])
	c.tell(n, at)
	return nil
}

// notice is the values of an info body, by their names without the service's prefix.
type notice map[string]string

func readNotice(root *xmltree.Element, prefix string) notice {
	n := notice{}
	var visit func(*xmltree.Element)
	visit = func(e *xmltree.Element) {
		value := e.Value()
		for _, child := range e.Children {
			visit(child)
			value = child.Value()
		}
		n[strings.TrimPrefix(e.Name.Local, prefix)] = value
	}
	visit(root)
	return n
}

func (n notice) is(indicator string) bool {
	set, _ := strconv.ParseBool(n[indicator])
	return set
}

func (c *Client) tell(n notice, at *geo.Point) {
	group, user := names(c, n["calling-group-id"]), names(c, cmp.Or(n["calling-user-id"], "the server"))
	for _, kind := range [...][2]string{{"alert-ind", "emergency alert"}, {"emergency-ind", "emergency state"}, {"imminentperil-ind", "imminent peril"}} {
		switch indicator, words := kind[0], kind[1]; {
		case n.is(indicator) && at != nil:
			c.say("%s in %s from %s at %s", strings.ToUpper(words), group, user, degrees(*at))
		case n.is(indicator):
			c.say("%s in %s from %s", strings.ToUpper(words), group, user)
		case n[indicator] != "" && (indicator != "alert-ind" || !n.is("emergency-ind")): // which comes with "no alert"
			c.say("%s cancelled the %s in %s", user, words, group)
		}
	}
	if n["group-geo-area-ind"] != "" {
		c.say("%s the area of %s", map[bool]string{true: "entered", false: "left"}[n.is("group-geo-area-ind")], names(c, n["associated-group-id"]))
	}
}

func (c *Client) toldOfRegroup(body string) error {
	regroup, err := sipbody.ReadRegroup(c.config.Service, body)
	switch {
	case err != nil:
		return err
	case regroup.Remove:
		delete(c.regroups, regroup.ID)
		c.say("the regroup %s has ended", names(c, regroup.ID))
	default:
		// The users of a user regroup affiliate to it as to any group.
		c.regroups[regroup.ID] = len(regroup.Groups) > 0
		c.say("the regroup %s joins %s", names(c, regroup.ID), c.constituents(regroup))
	}
	return nil
}

// toldToChange leaves a change in negotiated mode to the user (TS 24.379 9.2.1.5).
func (c *Client) toldToChange(body string) error {
	document, err := xmltree.Parse(strings.TrimSpace(body))
	if err != nil {
		return err
	}
	for _, command := range document.Root.Children {
		var groups []string
		for _, group := range command.Children {
			groups = append(groups, group.Value())
		}
		c.say("asked to %s: %s", command.Name.Local, names(c, groups...))
	}
	return nil
}
