package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
)

// regrouper is a device of the demo's dispatcher that makes one kind of regroup.
type regrouper struct {
	*harness.Client
	server *harness.Server
	bearer string
	atGMS  bool
}

func newRegrouper(server *harness.Server, number int) *regrouper {
	c := server.NewAgent(harness.UDP).NewClient("mcptt", "alice", fmt.Sprint("desk", number))
	c.Do(c.Register(""), 200)
	return &regrouper{c, server, server.Token(c.User), number%2 == 0}
}

// ask forms a regroup, or removes it if there are no groups. It returns the status, or 0 if no response came.
func (g *regrouper) ask(ctx context.Context, id string, groups ...string) int {
	var (
		reply *harness.Message
		err   error
	)
	switch {
	case g.atGMS && groups != nil:
		reply, err = g.server.TryForm(g.bearer, g.User, id, groups...)
	case g.atGMS:
		reply, err = g.server.TryCall(http.MethodDelete, harness.TemporaryPath(g.User, id), g.bearer, "")
	case groups != nil:
		reply, err = g.Try(ctx, g.Regroup(harness.Regroup{
			Action: "create", ID: id, Template: harness.URI("template"), Groups: groups,
		}))
	default:
		reply, err = g.Try(ctx, g.Regroup(harness.Regroup{Action: "remove", ID: id}))
	}
	if err != nil {
		return 0
	}
	return reply.Status()
}

// groupsWithBob stores the groups, and affiliates Bob to them all.
func groupsWithBob(server *harness.Server, count int) (bob *harness.Client, groups []string) {
	bob = server.NewAgent(harness.UDP).NewClient("mcptt", "bob", "radio")
	for i := range count {
		groups = append(groups, harness.URI(fmt.Sprint("group", i)))
		server.PutGroup(document.GroupSpec{
			ID: ident.Group(groups[i]), Services: service.All[:],
			Members: []document.MemberSpec{{ID: ident.User(bob.User)}},
		})
	}
	bob.LogOn()
	bob.Do(bob.Affiliate("1", groups...), 200)
	return bob, groups
}

func affiliationsOf(c *harness.Client) []string {
	fetch := c.Subscribe(c.Watch(c.User).Set("Expires", "0"))
	fetch.Next()
	return fetch.Presence().State[c.ID]
}

// needWholeOrAbsent checks that a regroup appears in every view, or in none.
func (g *regrouper) needWholeOrAbsent(t *testing.T, whole bool, id string, groups, ofMember []string) {
	t.Helper()
	exists, counts := g.server.DynamicData(id).Status() == 200, slices.Contains(ofMember, id)
	if exists != whole || counts != whole {
		t.Fatalf("%s should exist: %t; it does: %t, and its member is in %v", id, whole, exists, ofMember)
	}
	for _, group := range groups {
		body := xcapCall(t, g.server, 200, "GET", groupsByID+group, "", "").Body
		if strings.Contains(body, `"`+id+`"`) != (whole && g.atGMS) {
			t.Fatalf("%s exists: %t, but the document of %s is\n%s", id, whole, group, body)
		}
		var reply *harness.Message
		agrees := harness.Eventually(func() bool { // the GMS is updated after the commit
			var data struct {
				Into   struct{ ID string } `json:"regrouped_into"`
				Server []struct{ Regroup struct{ ID string } }
			}
			reply = g.server.DynamicData(group)
			return json.Unmarshal([]byte(reply.Body), &data) == nil &&
				(data.Into.ID == id) == whole && (data.Server[0].Regroup.ID == id) == whole
		})
		if !agrees {
			t.Fatalf("%s exists: %t, but the dynamic data of %s is %s", id, whole, group, reply.Body)
		}
	}
}

func TestOfRacingRegroupsOfBothKindsOneWins(t *testing.T) {
	t.Parallel()
	const racers, rounds = 4, 60
	server := harness.Start(t, quietDemo)
	bob, groups := groupsWithBob(server, racers+1)
	var all [racers]*regrouper
	for i := range all {
		all[i] = newRegrouper(server, i)
	}
	idOf := func(i int) string { return harness.URI(fmt.Sprint("regroup", i)) }
	groupsOf := func(i int) []string { return []string{groups[i], groups[racers]} }
	wins := map[bool]int{}
	for round := range rounds {
		var (
			statuses [racers]int
			race     sync.WaitGroup
		)
		for i, g := range all {
			race.Go(func() {
				for range round / 2 % 4 * ((round + i) % 2) { // each kind in turn starts a little late
					_, _ = g.Try(t.Context(), g.Request("OPTIONS"))
				}
				statuses[i] = g.ask(t.Context(), idOf(i), groupsOf(i)...)
			})
		}
		race.Wait()
		winner, ofBob := slices.Index(statuses[:], 200), affiliationsOf(bob)
		for i, g := range all {
			refusal := map[bool]int{true: 403, false: 480}[g.atGMS]
			if winner < 0 || i != winner && statuses[i] != refusal {
				t.Fatalf("round %d: the answers are %v", round, statuses)
			}
			g.needWholeOrAbsent(t, i == winner, idOf(i), groupsOf(i), ofBob)
		}
		if status := all[winner].ask(t.Context(), idOf(winner)); status != 200 {
			t.Fatalf("round %d: the removal got %d", round, status)
		}
		wins[all[winner].atGMS]++
	}
	t.Logf("the GMS won %d rounds, and the MC service server %d", wins[true], wins[false])
}

// regroupStream alternately forms and removes regroups. Step 2n forms the nth, so the state shows which step was the
// last to take effect.
type regroupStream struct {
	*regrouper
	groups       []string
	acknowledged atomic.Int64 // the number of steps
}

func (s *regroupStream) id(step int64) string {
	return strings.Replace(s.groups[0], "@", fmt.Sprint("-", step/2, "@"), 1)
}

// step performs the next step, and returns its status.
func (s *regroupStream) step(ctx context.Context) int {
	step, groups := s.acknowledged.Load(), s.groups
	if step%2 == 1 {
		groups = nil
	}
	status := s.ask(ctx, s.id(step), groups...)
	if status == 200 {
		s.acknowledged.Add(1)
	}
	return status
}

func (s *regroupStream) runUntilKilled(ctx context.Context, t *testing.T) {
	status := 200
	for status == 200 {
		status = s.step(ctx)
	}
	if status != 0 {
		t.Errorf("step %d with %s got %d", s.acknowledged.Load(), s.groups, status)
	}
}

// checkSurvival checks that the last acknowledged step is in effect, or else the one that was in flight.
func (s *regroupStream) checkSurvival(t *testing.T, ofMember []string) {
	step := s.acknowledged.Load()
	exists := s.server.DynamicData(s.id(step)).Status() == 200
	s.needWholeOrAbsent(t, exists, s.id(step), s.groups, ofMember)
	if step >= 2 {
		s.needWholeOrAbsent(t, false, s.id(step-2), s.groups, ofMember)
	}
	if exists != (step%2 == 1) {
		s.acknowledged.Add(1)
	}
}

func TestRegroupsOfBothKindsAreWholeAfterKills(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, quietDemo)
	const count = 8
	bob, groups := groupsWithBob(server, 2*(count+2))
	var streams []*regroupStream
	for pair := range slices.Chunk(groups, 2) {
		streams = append(streams, &regroupStream{regrouper: newRegrouper(server, len(streams)), groups: pair})
	}
	// One stream of each kind has no step in flight at the kill, so its last acknowledged step must be in effect.
	streams, settled := streams[:count], streams[count:]
	for round := range int64(6) {
		ctx, cancel := context.WithCancel(t.Context())
		var load sync.WaitGroup
		goal := streams[0].acknowledged.Load() + 5 + round
		for _, s := range streams {
			load.Go(func() { s.runUntilKilled(ctx, t) })
		}
		busy := harness.Eventually(func() bool { return streams[0].acknowledged.Load() >= goal })
		for _, s := range settled {
			busy = s.step(ctx) == 200 && busy
		}
		server.Kill()
		cancel()
		if load.Wait(); !busy {
			t.Fatal("the load did not get going")
		}
		server.Restart()
		ofBob := affiliationsOf(bob)
		for _, s := range streams {
			s.checkSurvival(t, ofBob)
		}
		for _, s := range settled {
			s.needWholeOrAbsent(t, round%2 == 0, s.id(round), s.groups, ofBob)
		}
	}
}

func TestSIPpRegroups(t *testing.T) {
	withSIPp(t, func(t *testing.T, s *harness.Server, sipp sippScript) {
		sipp.fail("regroup bob", "the server answered 403 *160 user not authorised*")
		sipp.with("TEMPLATE=nowhere").fail("regroup", "the server answered 480 *")
		putSampleGroup(t, s, "group-fenced.xml") // SIPp cannot join this group, because it reports no position
		sipp.fail("regroup alice fenced", "expected the notices *")

		for range 2 {
			needInOrder(t, sipp.pass("regroup"),
				"--> MESSAGE", "<-- 200", "<-- MESSAGE", "<group>sip:fire-south@", ">create<",
				"--> MESSAGE", "<-- MESSAGE", ">remove<")
		}
		if reply := s.DynamicData(harness.URI("incident")); reply.Status() != 404 {
			t.Errorf("the regroup was left behind: %s", reply)
		}
	})
}
