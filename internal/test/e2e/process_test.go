package e2e

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
)

// quietDemo is the demo, with no MESSAGE after a log-on.
var quietDemo = harness.Options{Demo: true, Settings: map[string]string{"location.report_interval": "0"}}

func TestDemoWorksWithTheTokenCommand(t *testing.T) {
	t.Parallel()
	server, north := harness.Start(t, quietDemo), harness.URI("fire-north")
	printed, err := server.Command("token", "--config", server.Config, "bob").Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, svc := range harness.Services {
		alice := server.NewAgent(harness.TCP).NewClient(svc, "alice", "desk")
		bob := server.NewAgent(harness.UDP).NewClient(svc, "bob", "phone")
		watch := alice.Subscribe(alice.Watch(north))
		if watch.Next(); !watch.Presence().State.Equal(nil) {
			t.Errorf("somebody is affiliated at the start:\n%s", watch.Last)
		}
		bob.Do(bob.Register(strings.TrimSpace(string(printed))), 200)
		bob.Do(bob.Affiliate("1", north), 200)
		if watch.Next(); !watch.Presence().State.Equal(harness.State{bob.User: {bob.ID}}) {
			t.Errorf("the dispatcher does not see Bob:\n%s", watch.Last)
		}
		bob.Do(bob.Watch(north), 403)
	}
}

func TestSecondServerOnTheFolderIsRefused(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, quietDemo)
	second := server.Command("serve", "--data", server.Data, "--sip", "127.0.0.1:0", "--http", "127.0.0.1:0")
	var out strings.Builder
	second.Stdout, second.Stderr = &out, &out
	if err := second.Start(); err != nil {
		t.Fatal(err)
	}
	defer time.AfterFunc(harness.Timeout, func() { _ = second.Process.Kill() }).Stop()
	_ = second.Wait()
	if second.ProcessState.ExitCode() != 1 || !harness.Match("mcxd: *"+server.Data+"*another*", out.String()) {
		t.Errorf("the second server ended with %v and said: %s", second.ProcessState, &out)
	}
	server.NewAgent(harness.UDP).NewClient(harness.Services[0], "bob", "phone").LogOn()
}

// publisher counts upwards in binary, with a group for each bit, so that its affiliations show which PUBLISH was the
// last to take effect.
type publisher struct {
	*harness.Client
	own          *harness.Subscription
	acknowledged atomic.Int64
}

const counterBits = 12

func groupsFor(count int64) (groups []string) {
	for bit := range counterBits {
		if count>>bit&1 == 1 {
			groups = append(groups, harness.URI(fmt.Sprint("bit", bit)))
		}
	}
	return groups
}

func (p *publisher) publishUntil(ctx context.Context) {
	for count := p.acknowledged.Load() + 1; count < 1<<counterBits; count++ {
		response, err := p.Try(ctx, p.Affiliate(fmt.Sprint(count), groupsFor(count)...))
		if err != nil || response.Status() != 200 {
			return
		}
		p.acknowledged.Store(count)
	}
}

func startPublishers(server *harness.Server, count int) (publishers []*publisher) {
	var members []document.MemberSpec
	for i := range count {
		svc := harness.Services[i%service.Count]
		p := &publisher{Client: server.NewAgent(harness.UDP).NewClient(svc, fmt.Sprint("user", i), "phone")}
		profile := document.ProfileSpec{Profile: policy.Profile{User: ident.User(p.User)}}
		server.PutProfile(profile, service.All[i%service.Count])
		p.LogOn()
		p.own = p.Subscribe(p.Watch(p.User))
		publishers, members = append(publishers, p), append(members, document.MemberSpec{ID: ident.User(p.User)})
	}
	for _, id := range groupsFor(-1) {
		server.PutGroup(document.GroupSpec{ID: ident.Group(id), Services: service.All[:], Members: members})
	}
	return publishers
}

func TestNothingAcknowledgedIsLostUnderLoad(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, harness.Options{Settings: quietDemo.Settings})
	publishers := startPublishers(server, 12)
	for _, stop := range []func(){server.Kill, server.Kill, server.Stop, server.Kill} {
		ctx, cancel := context.WithCancel(t.Context())
		var load sync.WaitGroup
		goal := publishers[0].acknowledged.Load() + 25
		for _, p := range publishers {
			load.Go(func() { p.publishUntil(ctx) })
		}
		busy := harness.Eventually(func() bool { return publishers[0].acknowledged.Load() >= goal })
		stop()
		cancel()
		if load.Wait(); !busy {
			t.Fatal("the load did not get going")
		}
		server.Restart()
		for _, p := range publishers {
			p.checkSurvival(t)
		}
	}
}

// checkSurvival checks that the last acknowledged PUBLISH is in effect, or else the one that was in flight.
func (p *publisher) checkSurvival(t *testing.T) {
	fetch := p.Subscribe(p.Watch(p.User).Set("Expires", "0"))
	fetch.Next()
	got, count := fetch.Presence().State, p.acknowledged.Load()
	if !got.Equal(harness.State{p.ID: groupsFor(count)}) && !got.Equal(harness.State{p.ID: groupsFor(count + 1)}) {
		t.Fatalf("PUBLISH %d of %s was acknowledged, but it has %s", count, p.User, got)
	}
	// Next also checks that the old dialog's CSeqs keep rising across the restart.
	pid := harness.Unique()
	p.Do(p.Affiliate(pid, groupsFor(count)...), 200)
	for p.own.Next(); p.own.Presence().PID != pid; {
		p.own.Next()
	}
}
