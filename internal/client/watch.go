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

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/xml/xmltree"
)

const pidfNS = "urn:ietf:params:xml:ns:pidf"

// watch is a subscription to a user's affiliations or a group's dynamic data.
type watch struct {
	dialog
	about ident.URI
	// Client.mu guards the rest.
	notified     uint32 // the CSeq of the last NOTIFY
	heard, ended bool
	leaving      bool
	told         string
}

// ownState is this device's tuple in the last NOTIFY about its user.
type ownState struct {
	groups map[ident.Group]sipbody.Status
	// awaited is the p-id of the last PUBLISH, until a NOTIFY has repeated it.
	awaited string
}

func (c *Client) subscription(expires string, parts ...sipmsg.Part) request {
	return request{method: "SUBSCRIBE", parts: parts}.
		with("Event", "presence").with("Accept", sipbody.PresenceType).with("Expires", expires).with("Contact", c.contact())
}

func (c *Client) subscribe(ctx context.Context, about ident.URI) error {
	if earlier := c.watching(about); len(earlier) > 0 {
		c.update(func() { c.say("%s", earlier[0].told) })
		return nil
	}
	w := &watch{dialog: c.newDialog(c.config.PSI), about: about}
	c.update(func() { c.watches[w.callID] = w })
	response, err := c.ask(ctx, &w.dialog, c.subscription(forever, c.info(sipbody.Info{RequestURI: about})))
	if err != nil {
		c.update(func() { delete(c.watches, w.callID) })
		return err
	}
	w.confirm(response)
	return c.expect(ctx, "NOTIFY", func() bool { return w.heard })
}

// watching lists the subscriptions to a user or group, or all for "".
func (c *Client) watching(about ident.URI) []*watch {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Collect(maps.Values(c.watches)), func(w *watch) bool { return w.ended || about != "" && w.about != about })
}

func (c *Client) unsubscribe(ctx context.Context, w *watch) error {
	c.update(func() { w.leaving = true })
	defer c.update(func() { delete(c.watches, w.callID) })
	if _, err := c.ask(ctx, &w.dialog, c.subscription("0")); err != nil {
		return err
	}
	// The last NOTIFY would otherwise go to a closed socket. Not every server sends one.
	ctx, cancel := context.WithTimeout(ctx, t1)
	defer cancel()
	_ = c.await(ctx, func() bool { return w.ended })
	return nil
}

func (c *Client) unwatch(ctx context.Context, about ident.URI) error {
	found := c.watching(about)
	if len(found) == 0 || about == ident.URI(c.config.User) {
		return errors.New("that was not started by watch")
	}
	err := c.unsubscribe(ctx, found[0])
	if err == nil {
		c.say("no longer watching %s", names(c, about))
	}
	return err
}

// notified takes a NOTIFY, with the state locked.
func (c *Client) notified(m *sipmsg.Message, body string) (err error) {
	w := c.watches[m.Get("Call-ID")]
	cseq, _, _ := sipmsg.ParseCSeq(m.Get("CSeq"))
	if w == nil || w.heard && cseq <= w.notified {
		return nil
	}
	state, params := sipmsg.CutParams(m.Get("Subscription-State"))
	w.notified, w.heard, w.ended = cseq, true, strings.EqualFold(state, "terminated")
	if w.leaving {
		return nil
	}
	if body != "" {
		var text string
		if text, err = c.read(w.about, body); err == nil && text != w.told {
			w.told = text
			c.say("%s", text)
		}
	}
	if w.ended {
		c.say("the server has ended the watch on %s (%s)%s", names(c, w.about), cmp.Or(params.Get("reason"), "no reason given"), warnings(m))
	}
	return err
}

// read puts a presence document into words. Only what is in it tells one about a
// group from one about a user.
func (c *Client) read(about ident.URI, body string) (string, error) {
	document, err := xmltree.Parse(strings.TrimSpace(body))
	if err != nil {
		return "", err
	}
	space, own := c.config.Service.Names().PresenceNS, about == ident.URI(c.config.User)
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
		return names(c, about) + " is affiliated to " + c.listGroups(groups), nil
	}
	group, err := sipbody.ReadGroupDocument(c.config.Service, body)
	if err != nil {
		return "", err
	}
	return names(c, about) + ": " + c.describe(about, &group.GroupData), nil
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

func (c *Client) describe(about ident.URI, data *policy.GroupData) string {
	var users []ident.User
	for _, member := range data.Members {
		users = append(users, member.User)
	}
	slices.Sort(users)
	facts := []string{"affiliated: " + names(c, users...)}
	if state := data.Emergency; state.State != policy.Normal {
		facts = append(facts, strings.ToUpper(string(state.State))+" set by "+names(c, cmp.Or(state.ModifiedBy, "the server")))
	}
	if len(data.Alerts) > 0 {
		facts = append(facts, "ALERT from "+names(c, data.Alerts...))
	}
	if data.CallOngoing {
		facts = append(facts, "in a call")
	}
	if regroup := data.Regroup; regroup != nil && ident.URI(regroup.ID) != about {
		facts = append(facts, "regrouped into "+names(c, regroup.ID))
	}
	return strings.Join(facts, "; ")
}

// changeGroups joins or leaves groups, and waits for the NOTIFY with the outcome.
func (c *Client) changeGroups(ctx context.Context, groups []ident.Group, join bool) error {
	pid, wanted := rand.Text(), []ident.Group{}
	var absent []ident.Group
	c.update(func() {
		c.own.awaited = pid
		absent = slices.DeleteFunc(slices.Clone(groups), func(group ident.Group) bool { return join || c.own.groups[group] != "" })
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
	if err := c.publish(ctx, "presence", forever, c.info(sipbody.Info{RequestURI: ident.URI(c.config.User)}), c.presence(slices.Compact(wanted), pid)); err != nil {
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
		return fmt.Errorf("%w: the NOTIFY leaves out %s, and only the server's log can say why", ErrRefused, names(c, failed...))
	case failed != nil:
		return fmt.Errorf("%w: the NOTIFY still has %s, and only the server's log can say why", ErrRefused, names(c, failed...))
	}
	if changed := slices.DeleteFunc(slices.Clone(groups), func(group ident.Group) bool { return slices.Contains(absent, group) }); len(changed) > 0 {
		c.say("%s %s", map[bool]string{true: "affiliated to", false: "de-affiliated from"}[join], names(c, changed...))
	}
	if len(absent) > 0 {
		c.say("was not affiliated to %s", names(c, absent...))
	}
	return nil
}
