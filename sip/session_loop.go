package sip

import (
	"errors"
	"runtime/debug"
	"sync"
	"time"
)

var errFault = errors.New("a session failed")

// eventQueue is the work that waits for a Session.
type eventQueue struct {
	mu      sync.Mutex
	waiting []func() // the first is being done
}

// post has the session do a task, after all that were posted before. It does not block.
func (c *Session) post(task func()) {
	m := &c.events
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.waiting = append(m.waiting, task); len(m.waiting) == 1 {
		c.server.spawn(c.work)
	}
}

// postUnlessBusy is post for a task that a peer may repeat without end.
func (c *Session) postUnlessBusy(task func()) {
	c.events.mu.Lock()
	busy := len(c.events.waiting) > 64
	c.events.mu.Unlock()
	if !busy {
		c.post(task)
	}
}

func (c *Session) work() {
	m := &c.events
	m.mu.Lock()
	defer m.mu.Unlock()
	for len(m.waiting) > 0 {
		task := m.waiting[0]
		m.mu.Unlock()
		c.do(task)
		m.mu.Lock()
		m.waiting[0], m.waiting = nil, m.waiting[1:]
	}
}

// do runs a task, and then whatever that has made possible.
func (c *Session) do(task func()) {
	defer func() {
		if fault := recover(); fault != nil {
			c.server.config.Log.Error().Interface("panic", fault).Bytes("stack", debug.Stack()).Msg("a session failed")
			if !c.ended {
				c.End("the server failed")
			}
		}
	}()
	task()
	c.advance()
}

// loopTimer is a timer of a Session. Only the session's own goroutine uses it.
type loopTimer struct{ timer *time.Timer }

func (a *loopTimer) set(c *Session, after time.Duration, task func()) {
	a.stop()
	var timer *time.Timer
	timer = time.AfterFunc(after, func() {
		c.post(func() {
			if a.timer == timer {
				a.timer = nil
				task()
			}
		})
	})
	a.timer = timer
}

func (a *loopTimer) running() bool { return a.timer != nil }

func (a *loopTimer) stop() {
	if a.timer != nil {
		a.timer.Stop()
		a.timer = nil
	}
}
