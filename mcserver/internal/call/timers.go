package call

import (
	"time"

	"mcxd/mcserver/internal/model"
)

// setLimits copies the group's limits, and the time at which its rules may next change.
func (c *call) setLimits(g *model.Group, now time.Time) {
	c.settings, c.rulesChange = g.CallSettings(), g.NextRuleChange(now)
	c.runTimers()
}

// runTimers applies the maximum duration, the hang timer and the validity of the group's
// rules, and sets the call's timer for whichever is due next.
func (c *call) runTimers() {
	if c.over() || !c.ongoing() {
		return
	}
	var next time.Duration
	age := time.Since(c.began)
	if limit := c.settings.MaxDuration; limit > 0 {
		if next = limit - age; next <= 0 {
			c.end("the call has reached the group's maximum duration")
			return
		}
	}
	if limit := c.settings.HangTimer; limit > 0 && c.prearranged {
		remaining := limit - min(age, c.media.Silence())
		if remaining <= 0 {
			c.end("no media has come for the time of the group's hang timer")
			return
		}
		next = model.Stricter(next, remaining)
	}
	if remaining := time.Until(c.rulesChange); remaining > 0 {
		next = model.Stricter(next, remaining)
	} else if !c.rulesChange.IsZero() {
		c.rulesChange = time.Time{}
		c.GroupCommitted(c.svc, c.group)
	}
	if next > 0 {
		c.setTimer(next)
	}
}

func (c *call) setTimer(after time.Duration) {
	c.stopTimer()
	c.timer = time.AfterFunc(after, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.runTimers()
	})
}

func (c *call) stopTimer() {
	if c.timer != nil {
		c.timer.Stop()
	}
}
