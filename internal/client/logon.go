package client

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/emiago/sipgo/sip"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/sipstack/sipmsg"
)

const (
	registerExpires = 600 // seconds. The server logs off a killed client after that.
	maxExpires      = "4294967295"
)

// LogOn registers, asks for service authorisation (TS 24.379 7.2), and subscribes to
// the user's own affiliations.
func (c *Client) LogOn(ctx context.Context) error {
	credentials := sipbody.Info{AccessToken: c.config.Token, Client: c.config.ID}
	var parts []sipmsg.Part
	if c.config.Token != "" {
		parts = append(parts, c.info(credentials))
	} else {
		credentials.RequestURI = ident.URI(c.config.User)
	}
	granted, err := c.register(ctx, registerExpires, parts...)
	if err != nil {
		return fmt.Errorf("registration: %w", err)
	}
	refreshing, stop := context.WithCancel(context.WithoutCancel(ctx))
	c.stopRefresh = stop
	c.refresher.Go(func() { c.refresh(refreshing, granted) })
	if err := c.publish(ctx, "poc-settings", maxExpires, c.info(credentials), c.settings()); err != nil {
		return fmt.Errorf("service authorisation: %w", err)
	}
	c.printf("logged on to %s as %s", c.config.Service.Names().Title, c.config.User)
	if err := c.subscribe(ctx, ident.URI(c.config.User)); err != nil {
		return fmt.Errorf("watching the user's own affiliations: %w", err)
	}
	return nil
}

// register returns the lifetime that the registrar granted.
func (c *Client) register(ctx context.Context, seconds int, parts ...sipmsg.Part) (time.Duration, error) {
	r := request{method: sip.REGISTER, parts: parts}.
		with("Contact", c.contact()+`;+sip.instance="<`+string(c.config.ID)+`>"`).
		with("Expires", strconv.Itoa(seconds)).with("Supported", "path")
	response, err := c.send(ctx, &c.registration, r)
	if brief, ok := errors.AsType[refusal](err); ok && brief.response.StatusCode == sip.StatusIntervalToBrief {
		least, _ := strconv.Atoi(headerValue(brief.response, "Min-Expires"))
		if least > seconds && seconds == registerExpires {
			return c.register(ctx, least, parts...)
		}
	}
	if err != nil {
		return 0, err
	}
	c.update(func() { c.serviceRoute = headerList(response, "Service-Route") })
	stated := headerValue(response, "Expires")
	for _, value := range headerList(response, "Contact") {
		contact, _ := sipmsg.ParseAddress(value)
		if contact.URI == c.contactURI() && contact.Params.Has("expires") {
			stated = contact.Params.Get("expires")
		}
	}
	if granted, _ := strconv.Atoi(stated); granted > 0 {
		seconds = min(seconds, granted)
	}
	return time.Duration(seconds) * time.Second, nil
}

func (c *Client) refresh(ctx context.Context, granted time.Duration) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(granted / 2):
		}
		var err error
		if granted, err = c.register(ctx, registerExpires); err != nil {
			if ctx.Err() == nil {
				c.update(func() { c.failure = fmt.Errorf("refreshing the registration: %w", err) })
			}
			return
		}
	}
}

func (c *Client) endRefresh() {
	if c.stopRefresh != nil {
		c.stopRefresh()
		c.refresher.Wait()
	}
}

// LogOff undoes as much of LogOn as succeeded, which ends the affiliations.
func (c *Client) LogOff(ctx context.Context) error {
	if c.stopRefresh == nil {
		return nil
	}
	c.endRefresh()
	for _, s := range c.subscriptionsTo("") {
		// A refusal means that the server has ended it already.
		if err := c.unsubscribe(ctx, s); err != nil && !errors.Is(err, ErrRefused) {
			return fmt.Errorf("log-off: %w", err)
		}
	}
	_, authorised := c.entityTags["poc-settings"]
	if authorised {
		info := c.info(sipbody.Info{RequestURI: ident.URI(c.config.User), Client: c.config.ID})
		if err := c.publish(ctx, "poc-settings", "0", info); err != nil && !errors.Is(err, ErrRefused) {
			return fmt.Errorf("log-off: %w", err)
		}
	}
	if _, err := c.register(ctx, 0); err != nil {
		return fmt.Errorf("de-registration: %w", err)
	}
	if authorised {
		c.printf("logged off")
	}
	return nil
}

// publish changes the client's publication of an event, or starts one (RFC 3903 4).
func (c *Client) publish(ctx context.Context, event, expires string, parts ...sipmsg.Part) error {
	r := request{method: sip.PUBLISH, parts: parts}.with("Event", event).with("Expires", expires)
	tag := c.entityTags[event]
	if tag != "" {
		r = r.with("SIP-If-Match", tag)
	}
	response, err := c.sendToPSI(ctx, r)
	if refusedWith(err, 412) && tag != "" {
		delete(c.entityTags, event)
		return c.publish(ctx, event, expires, parts...)
	}
	if err == nil {
		c.entityTags[event] = headerValue(response, "SIP-ETag")
	}
	return err
}
