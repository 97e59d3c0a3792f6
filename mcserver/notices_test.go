package mcserver

import (
	"fmt"
	"slices"
	"testing"
)

// courier records the notices that have left, and keeps the means to end them.
type courier struct {
	lanes lanes
	sent  []string
	done  map[string]func(bool)
}

func newCourier() *courier { return &courier{lanes: lanes{}, done: map[string]func(bool){}} }

func (c *courier) post(key lane, names ...string) {
	for _, name := range names {
		c.lanes.add(key, func(done func(bool)) { c.sent, c.done[name] = append(c.sent, name), done }, func(do func()) { do() })
	}
}

func (c *courier) need(t *testing.T, sent ...string) {
	t.Helper()
	if !slices.Equal(c.sent, sent) {
		t.Fatalf("sent %q, want %q", c.sent, sent)
	}
}

func TestNoticesOfAGroupLeaveInTurn(t *testing.T) {
	c := newCourier()
	c.post(lane{group: "north"}, "alert", "cancel")
	c.post(lane{group: "south"}, "other")
	c.need(t, "alert", "other")
	c.done["alert"](true)
	c.post(lane{group: "north"}, "again")
	c.need(t, "alert", "other", "cancel")
	for _, name := range []string{"cancel", "again", "other"} {
		c.done[name](true)
	}
	if c.need(t, "alert", "other", "cancel", "again"); len(c.lanes) > 0 {
		t.Errorf("idle lanes are kept: %v", c.lanes)
	}
}

func TestASilentDeviceLosesNoNoticeAndHoldsFew(t *testing.T) {
	c := newCourier()
	var names []string
	for i := range maxWaitingNotices + 3 {
		names = append(names, fmt.Sprint(i))
	}
	c.post(lane{}, names...)
	c.need(t, names[:3]...)
	c.done["0"](false)
	if c.need(t, names...); len(c.lanes) > 0 {
		t.Errorf("idle lanes are kept: %v", c.lanes)
	}
}
