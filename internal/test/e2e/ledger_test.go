package e2e

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
)

// A writer makes one kind of change, one at a time, and records which changes were acknowledged.
type writer interface {
	// write returns the response, or an error if none came.
	write(ctx context.Context) (*harness.Message, error)
	// audit checks that the server has every acknowledged change and no refused one.
	audit(t *testing.T)
}

// counter is a writer whose stored state shows which write was the last to take effect.
type counter struct {
	name    string
	put     func(ctx context.Context, count int64) (*harness.Message, error)
	holds   func(count int64) bool
	count   int64
	inDoubt bool // the next write had no answer
}

func (c *counter) write(ctx context.Context) (*harness.Message, error) {
	response, err := c.put(ctx, c.count+1)
	if c.inDoubt = err != nil; err == nil && response.Status()/100 == 2 {
		c.count++
	}
	return response, err
}

func (c *counter) audit(t *testing.T) {
	if c.inDoubt && c.holds(c.count+1) {
		c.count++
	} else if !c.holds(c.count) {
		t.Fatalf("%s is not as its last acknowledged write, number %d, left it", c.name, c.count)
	}
	c.inDoubt = false
}

func affiliations(server *harness.Server, c *harness.Client) *counter {
	return &counter{
		name: "the affiliation of " + c.User,
		put: func(ctx context.Context, count int64) (*harness.Message, error) {
			c.Discard()
			return c.Try(ctx, c.Affiliate(fmt.Sprint(count), groupsFor(count)...))
		},
		holds: func(count int64) bool {
			return !slices.ContainsFunc(groupsFor(-1), func(group string) bool {
				return slices.Contains(groupsFor(count), group) != (server.Affiliated(c.Service, group)[c.User] != nil)
			})
		},
	}
}

// documents returns a writer that replaces a group document. Some versions span several blocks of the store's log.
func documents(server *harness.Server, name string) *counter {
	group, admin := openGroup(harness.URI(name)), server.AdminToken()
	path := "/xcap-root/" + harness.GroupPath(group.ID)
	text := func(count int64) string {
		group.Name = fmt.Sprint(count, strings.Repeat(".", int(count%4*count%16)*4000))
		return group.XML()
	}
	server.Put(harness.GroupPath(group.ID), harness.GroupType, text(0))
	return &counter{
		name: "the document " + name,
		put: func(_ context.Context, count int64) (*harness.Message, error) {
			return server.TryCall("PUT", path, admin, text(count),
				harness.Header{Name: "Content-Type", Value: harness.GroupType})
		},
		holds: func(count int64) bool { return server.Call("GET", path, admin, "").Body == text(count) },
	}
}

// registrations returns a writer that replaces the client's only binding.
func registrations(c *harness.Client) *counter {
	contact := func(count int64) string { return fmt.Sprintf("<sip:n%d@%s>", count, c.Addr) }
	c.Do(c.Register("").Set("Contact", contact(0)), 200)
	return &counter{
		name: "the registration of " + c.User,
		put: func(ctx context.Context, count int64) (*harness.Message, error) {
			return c.Try(ctx, c.Register("").
				Set("Contact", contact(count)).Add("Contact", contact(count-1)+";expires=0"))
		},
		holds: func(count int64) bool {
			bound := strings.Join(c.Do(c.Register("").Set("Contact", ""), 200).All("Contact"), ",")
			return strings.HasPrefix(bound, contact(count)) && strings.Count(bound, "<sip:") == 1
		},
	}
}

// subscriptions is a writer that opens dialogs, and ends the oldest while it has more than a few.
type subscriptions struct {
	*harness.Client
	open  []*harness.Message // their 200s
	ended []*harness.Message
}

func (s *subscriptions) write(ctx context.Context) (*harness.Message, error) {
	s.Discard()
	if len(s.open) < 4 {
		response, err := s.Try(ctx, s.Watch(s.User))
		if err == nil && response.Status() == 200 {
			s.open = append(s.open, response)
		}
		return response, err
	}
	oldest := s.open[0]
	response, err := s.Try(ctx, s.Subscribed("presence", oldest).Refresh().Set("Expires", "0"))
	if err != nil {
		s.open = s.open[1:] // either outcome is right
	} else if response.Status() == 200 {
		s.open, s.ended = s.open[1:], append(s.ended, oldest)
	}
	return response, err
}

func (s *subscriptions) audit(*testing.T) {
	for status, dialogs := range map[int][]*harness.Message{200: s.open, 481: s.ended} {
		for _, accepted := range dialogs {
			s.Do(s.Subscribed("presence", accepted).Refresh(), status)
		}
	}
	s.ended = nil
}

// ledger has writers of every kind, over UDP, TCP and HTTP, and counts their acknowledged writes.
type ledger struct {
	writers      []writer
	acknowledged atomic.Int64
}

func startLedger(t *testing.T) (*harness.Server, *ledger) {
	server := harness.Start(t, harness.Options{
		Settings: map[string]string{"trust": "127.0.0.1", "location.report_interval": "0"},
	})
	l := &ledger{}
	var members []*harness.Client
	for i, transport := range []harness.Transport{harness.UDP, harness.TCP} {
		client := func(role string) *harness.Client {
			c := asserted(server.NewAgent(transport), harness.Services[i], role+"-"+string(transport))
			server.PutProfile(profileOf(c), service.All[i])
			return c
		}
		members = append(members, client("member"))
		l.writers = append(l.writers, affiliations(server, members[i]), documents(server, fmt.Sprint("document", i)),
			registrations(client("device")), &subscriptions{Client: client("watcher")})
	}
	for _, id := range groupsFor(-1) {
		server.PutGroup(openGroup(id, members...))
	}
	return server, l
}

// load is one concurrent run of the writers. Each stops at its first write that is not acknowledged.
type load struct {
	running  sync.WaitGroup
	cancel   func()
	mu       sync.Mutex
	refusals []*harness.Message
	broken   atomic.Bool // a request had no answer
}

func (l *ledger) start(t *testing.T) *load {
	ctx, cancel := context.WithCancel(t.Context())
	work := &load{cancel: cancel}
	t.Cleanup(func() { work.stop() })
	for _, w := range l.writers {
		work.running.Go(func() {
			response, err := w.write(ctx)
			for ; err == nil && response.Status()/100 == 2; response, err = w.write(ctx) {
				if l.acknowledged.Add(1); ctx.Err() != nil {
					return
				}
			}
			if err != nil {
				work.broken.Store(true)
				return
			}
			work.mu.Lock()
			defer work.mu.Unlock()
			work.refusals = append(work.refusals, response)
		})
	}
	return work
}

// stop cancels the requests in flight, and returns the refusals.
func (w *load) stop() []*harness.Message {
	w.cancel()
	w.running.Wait()
	return w.refusals
}

// advance waits for that many more writes to be acknowledged.
func (l *ledger) advance(t *testing.T, writes int64) {
	t.Helper()
	goal := l.acknowledged.Load() + writes
	if !harness.Eventually(func() bool { return l.acknowledged.Load() >= goal }) {
		t.Fatalf("the load has stalled at %d writes", l.acknowledged.Load())
	}
}

func (l *ledger) audit(t *testing.T) {
	for _, w := range l.writers {
		w.audit(t)
	}
}

// crash kills the server after that many writes, none of which may be refused. It then restarts and audits the server.
func (l *ledger) crash(t *testing.T, server *harness.Server, writes int64, meanwhile func()) {
	t.Helper()
	work := l.start(t)
	l.advance(t, writes)
	server.Kill()
	if refusals := work.stop(); len(refusals) > 0 {
		t.Fatalf("a write was refused:\n%s", refusals[0])
	}
	meanwhile()
	server.Restart()
	l.audit(t)
}
