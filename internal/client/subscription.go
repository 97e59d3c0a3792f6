package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/xml/xmltree"
)

const pidfNS = "urn:ietf:params:xml:ns:pidf"

// subscription is a presence subscription to a user's affiliations or a group's dynamic data.
type subscription struct {
	dialog
	resource ident.URI
	// Client.mu guards the rest.
	lastCSeq        uint32 // of the last NOTIFY
	notified, ended bool
	unsubscribing   bool
	printed         string // the state as it was last printed
}

// ownState is this client's tuple in the last NOTIFY about its user.
type ownState struct {
	groups map[ident.Group]sipbody.Status
	// awaited is the p-id of the last PUBLISH, until a NOTIFY has repeated it.
	awaited string
}

func (c *Client) subscribeRequest(expires string, parts ...sipmsg.Part) request {
	return request{method: sip.SUBSCRIBE, parts: parts}.
		with("Event", "presence").with("Accept", sipbody.PresenceType).
		with("Expires", expires).with("Contact", c.contact())
}

func (c *Client) subscribe(ctx context.Context, resource ident.URI) error {
	if earlier := c.subscriptionsTo(resource); len(earlier) > 0 {
		c.update(func() { c.printf("%s", earlier[0].printed) })
		return nil
	}
	s := &subscription{dialog: c.newDialog(c.config.PSI), resource: resource}
	c.update(func() { c.subscriptions[s.callID] = s })
	response, err := c.send(ctx, &s.dialog, c.subscribeRequest(maxExpires, c.info(sipbody.Info{RequestURI: resource})))
	if err != nil {
		c.update(func() { delete(c.subscriptions, s.callID) })
		return err
	}
	s.confirm(response)
	return c.expect(ctx, "NOTIFY", func() bool { return s.notified })
}

// subscriptionsTo lists the subscriptions to a user or group, or all for "".
func (c *Client) subscriptionsTo(resource ident.URI) []*subscription {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Collect(maps.Values(c.subscriptions)), func(s *subscription) bool {
		return s.ended || resource != "" && s.resource != resource
	})
}

func (c *Client) unsubscribe(ctx context.Context, s *subscription) error {
	c.update(func() { s.unsubscribing = true })
	defer c.update(func() { delete(c.subscriptions, s.callID) })
	if _, err := c.send(ctx, &s.dialog, c.subscribeRequest("0")); err != nil {
		return err
	}
	// The last NOTIFY would otherwise go to a closed socket. Not every server sends one.
	ctx, cancel := context.WithTimeout(ctx, sip.T1)
	defer cancel()
	_ = c.await(ctx, func() bool { return s.ended })
	return nil
}

func (c *Client) unwatch(ctx context.Context, resource ident.URI) error {
	found := c.subscriptionsTo(resource)
	if len(found) == 0 || resource == ident.URI(c.config.User) {
		return errors.New("that was not started by watch")
	}
	err := c.unsubscribe(ctx, found[0])
	if err == nil {
		c.printf("no longer watching %s", names(c, resource))
	}
	return err
}

// handleNotify is called with the state locked.
func (c *Client) handleNotify(notify *sip.Request, body string) (err error) {
	s := c.subscriptions[notify.CallID().Value()]
	cseq := notify.CSeq().SeqNo
	if s == nil || s.notified && cseq <= s.lastCSeq {
		return nil
	}
	state, params := sipmsg.CutParams(headerValue(notify, "Subscription-State"))
	s.lastCSeq, s.notified, s.ended = cseq, true, strings.EqualFold(state, "terminated")
	if s.unsubscribing {
		return nil
	}
	if body != "" {
		var text string
		if text, err = c.readPresence(s.resource, body); err == nil && text != s.printed {
			s.printed = text
			c.printf("%s", text)
		}
	}
	if s.ended {
		c.printf("the server has ended the watch on %s (%s)%s",
			names(c, s.resource), cmp.Or(params.Get("reason"), "no reason given"), warnings(notify))
	}
	return err
}

// readPresence returns a presence document as one line of text. Only its content
// shows whether the document is about a group or a user.
func (c *Client) readPresence(resource ident.URI, body string) (string, error) {
	document, err := xmltree.Parse(strings.TrimSpace(body))
	if err != nil {
		return "", err
	}
	space, own := c.config.Service.Names().PresenceNS, resource == ident.URI(c.config.User)
	groups := map[ident.Group]sipbody.Status{}
	for _, tuple := range document.Root.All(pidfNS, "tuple") {
		status := tuple.Child(pidfNS, "status")
		if id, _ := ident.ParseClient(tuple.Get("id")); status == nil || own && id != c.config.ID {
			continue
		}
		for _, e := range status.All(space, "affiliation") {
			if group, err := ident.ParseGroup(e.Get("group")); err == nil {
				groups[group] = cmp.Or(sipbody.Status(e.Get("status")), sipbody.Affiliated)
			}
		}
	}
	switch {
	case own:
		if c.own.groups = groups; document.Root.Child(space, "p-id").Value() == c.own.awaited {
			c.own.awaited = ""
		}
		return "my groups: " + c.listGroups(groups), nil
	case len(groups) > 0:
		return names(c, resource) + " is affiliated to " + c.listGroups(groups), nil
	}
	group, err := sipbody.ReadGroupDocument(c.config.Service, body)
	if err != nil {
		return "", err
	}
	return names(c, resource) + ": " + c.describe(resource, &group.GroupData), nil
}

func (c *Client) listGroups(groups map[ident.Group]sipbody.Status) string {
	var list []string
	for _, group := range slices.Sorted(maps.Keys(groups)) {
		name := names(c, group)
		if status := groups[group]; status != sipbody.Affiliated {
			name += " (" + string(status) + ")"
		}
		list = append(list, name)
	}
	return names(c, list...)
}

func (c *Client) describe(resource ident.URI, data *policy.GroupData) string {
	var users []ident.User
	for _, member := range data.Members {
		users = append(users, member.User)
	}
	slices.Sort(users)
	facts := []string{"affiliated: " + names(c, users...)}
	if state := data.Emergency; state.State != policy.Normal {
		setBy := names(c, cmp.Or(state.ModifiedBy, "the server"))
		facts = append(facts, strings.ToUpper(string(state.State))+" set by "+setBy)
	}
	if len(data.Alerts) > 0 {
		facts = append(facts, "ALERT from "+names(c, data.Alerts...))
	}
	if data.CallOngoing {
		facts = append(facts, "in a call")
	}
	if regroup := data.Regroup; regroup != nil && ident.URI(regroup.ID) != resource {
		facts = append(facts, "regrouped into "+names(c, regroup.ID))
	}
	return strings.Join(facts, "; ")
}

// changeGroups affiliates to groups or de-affiliates from them, and waits for the NOTIFY with the outcome.
func (c *Client) changeGroups(ctx context.Context, groups []ident.Group, join bool) error {
	pid, wanted := rand.Text(), []ident.Group{}
	var absent []ident.Group
	c.update(func() {
		c.own.awaited = pid
		absent = slices.DeleteFunc(slices.Clone(groups), func(group ident.Group) bool {
			return join || c.own.groups[group] != ""
		})
		for group, status := range c.own.groups {
			if status != sipbody.Deaffiliating && !c.regroups[group] && !slices.Contains(groups, group) {
				wanted = append(wanted, group)
			}
		}
	})
	if join {
		wanted = append(wanted, groups...)
	}
	slices.Sort(wanted)
	info := c.info(sipbody.Info{RequestURI: ident.URI(c.config.User)})
	if err := c.publish(ctx, "presence", maxExpires, info, c.presence(slices.Compact(wanted), pid)); err != nil {
		return err
	}
	var failed []ident.Group
	err := c.expect(ctx, "NOTIFY with the outcome", func() bool {
		failed = nil
		for _, group := range groups {
			status, listed := c.own.groups[group]
			if listed && status != sipbody.Affiliated {
				return false
			}
			if listed != join {
				failed = append(failed, group)
			}
		}
		return failed == nil || c.own.awaited == ""
	})
	switch {
	case err != nil:
		return err
	case failed != nil && join:
		return fmt.Errorf("%w: the NOTIFY leaves out %s, and only the server's log can say why",
			ErrRefused, names(c, failed...))
	case failed != nil:
		return fmt.Errorf("%w: the NOTIFY still has %s, and only the server's log can say why",
			ErrRefused, names(c, failed...))
	}
	changed := slices.DeleteFunc(slices.Clone(groups), func(g ident.Group) bool { return slices.Contains(absent, g) })
	if len(changed) > 0 {
		outcome := "de-affiliated from"
		if join {
			outcome = "affiliated to"
		}
		c.printf("%s %s", outcome, names(c, changed...))
	}
	if len(absent) > 0 {
		c.printf("was not affiliated to %s", names(c, absent...))
	}
	return nil
}
