package client

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/emiago/sipgo/sip"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/sipstack/sipmsg"
)

func (c *Client) reportPosition(ctx context.Context, at geo.Point) error {
	r := c.forService(sip.MESSAGE, c.info(sipbody.Info{Client: c.config.ID}), c.report(at, "NonEmergency"))
	if _, err := c.sendToPSI(ctx, r); err != nil {
		return err
	}
	c.position = &at
	c.printf("reported the position %s", degrees(at))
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
	_, err := c.sendToPSI(ctx, c.forService(sip.MESSAGE, parts...))
	if err == nil {
		err = c.expect(ctx, "receipt", func() bool { return c.receipts > before })
	}
	if err == nil {
		c.printf("%s %s", done, names(c, info.RequestURI))
	}
	return err
}

// raiseEmergency makes an emergency call and leaves it at once: only a call sets
// the group's state, which then outlasts it.
func (c *Client) raiseEmergency(ctx context.Context, group ident.URI) error {
	call, response, err := c.invite(ctx, group, "chat")
	// Warning 117 says that the group is a prearranged one (TS 24.379 4.4).
	if r, ok := errors.AsType[refusal](err); ok && strings.HasPrefix(warnings(r.response), ": 117 ") {
		call, response, err = c.invite(ctx, group, "prearranged")
	}
	if err != nil {
		return err
	}
	c.printf("put %s in the emergency state%s", names(c, group), warnings(response))
	_, err = c.send(ctx, call, request{method: sip.BYE})
	if err != nil && !refusedWith(err, sip.StatusCallTransactionDoesNotExists) {
		return fmt.Errorf("leaving the call: %w", err)
	}
	return nil
}

func (c *Client) invite(ctx context.Context, group ident.URI, kind string) (*dialog, *sip.Response, error) {
	call := c.newDialog(c.config.PSI)
	info := sipbody.Info{
		SessionType: kind, RequestURI: group, Client: c.config.ID, Emergency: sipbody.True, Alert: sipbody.False,
	}
	response, err := c.send(ctx, &call, c.forService(sip.INVITE, c.offer(), c.info(info)).with("Contact", c.contact()))
	return &call, response, err
}

func (c *Client) regroup(ctx context.Context, regroup sipbody.Regroup) error {
	svc := c.config.Service
	body := sipmsg.Part{Type: svc.Names().RegroupType, Body: regroup.Render(svc)}
	r := c.forService(sip.MESSAGE, c.info(sipbody.Info{Client: c.config.ID}), body)
	if _, err := c.sendToPSI(ctx, r); err != nil {
		return err
	}
	c.update(func() { c.regroups[regroup.ID] = len(regroup.Groups) > 0 })
	if regroup.Remove {
		c.printf("removed the regroup %s", names(c, regroup.ID))
	} else {
		c.printf("regrouped %s into %s", c.constituents(&regroup), names(c, regroup.ID))
	}
	return nil
}

func (c *Client) constituents(regroup *sipbody.Regroup) string {
	if len(regroup.Groups) > 0 {
		return names(c, regroup.Groups...)
	}
	return names(c, regroup.Users...)
}
