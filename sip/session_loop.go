package sip

import (
	"errors"
	"runtime/debug"
	"sync"
	"time"
)

var errFault = errors.New("a session failed")

// eventQueue holds the tasks that wait for a Session's event loop.
type eventQueue struct {
	mu      sync.Mutex
	waiting []func() // the first is running
}

// post queues a task for the session's event loop, and starts the loop if it is idle. It does not block.
func (c *Session) post(task func()) {
	m := &c.events
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.waiting = append(m.waiting, task); len(m.waiting) == 1 {
		c.server.spawn(c.work)
	}
}

// postUnlessBusy is post for a task that a peer can trigger without limit. It drops the task if many are queued.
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

// do runs a task, and then sends any request that has become due.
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

// loopTimer is a timer whose task runs in a Session's event loop. Only that loop uses it.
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
