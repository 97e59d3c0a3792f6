package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/xcaptest"
)

var lossSeeds = flag.Uint64("loss-seeds", 1, "runs on a network that loses, repeats and reorders")

// lossyWatch is a subscription whose NOTIFYs may come before its 200.
type lossyWatch struct {
	*harness.Client
	callID string
}

func sendUntilAccepted(t *testing.T, c *harness.Client, request *harness.Message) {
	if response, err := c.TryRepeating(request, harness.LongestDelay); err != nil || response.Status() != 200 {
		t.Errorf("%s got %v\n%v", request.Start, err, response)
	}
}

func watchLossily(t *testing.T, c *harness.Client, subscribe *harness.Message) lossyWatch {
	sendUntilAccepted(t, c, subscribe)
	return lossyWatch{c, subscribe.Get("Call-ID")}
}

// settle waits until the newest NOTIFY has the right body, and returns all the NOTIFYs.
func (w lossyWatch) settle(t *testing.T, want any, right func(body string) bool) (notifies []*harness.Message) {
	t.Helper()
	settled := func() bool {
		notifies = slices.DeleteFunc(w.Waiting(), func(m *harness.Message) bool {
			return m.Method() != "NOTIFY" || m.Get("Call-ID") != w.callID
		})
		return len(notifies) > 0 && right(notifies[len(notifies)-1].Body)
	}
	// The server retransmits a NOTIFY for 32 s, which is more than twice the harness's timeout.
	if !slices.ContainsFunc([]func() bool{settled, settled, settled}, harness.Eventually) {
		t.Fatalf("%s should see %v, but has:\n%v", w.User, want, notifies[max(0, len(notifies)-1):])
	}
	if !slices.IsSortedFunc(notifies, func(a, b *harness.Message) int { return a.CSeq() - b.CSeq() }) {
		t.Errorf("%s got an old NOTIFY after a newer one", w.User)
	}
	return notifies
}

func (w lossyWatch) awaitState(t *testing.T, want harness.State) {
	t.Helper()
	w.settle(t, want, func(body string) bool {
		p, err := w.Service.ReadPresence(body)
		return err == nil && p.State.Equal(want)
	})
}

// awaitDocument checks that the entity tags form a chain with no gap, and that the patches turn the first text into the
// last.
func (w lossyWatch) awaitDocument(t *testing.T, first, last *harness.Message) {
	t.Helper()
	etag, copied := "", xcaptest.Parse(t, first.Body)
	isLast := func(body string) bool { return harness.Match(`*new-etag="`+etagOf(last)+`"*`, body) }
	for _, m := range w.settle(t, etagOf(last), isLast) {
		for _, report := range xcaptest.Reports(t, m.Body) {
			if report.Attr("previous-etag") != etag {
				t.Fatalf("after %q came:\n%s", etag, m)
			}
			if etag = report.Attr("new-etag"); etag != etagOf(first) {
				copied.Patch(t, report)
			}
		}
	}
	if copied.String() != xcaptest.Parse(t, last.Body).String() {
		t.Errorf("the patches gave%v\nbut stored is\n%s", copied, last.Body)
	}
}

func TestSubscribersConvergeOnALossyNetwork(t *testing.T) {
	t.Parallel()
	for seed := range *lossSeeds {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			playOnBadNetwork(t, &harness.Network{Seed: seed})
		})
	}
}

// lossyMember is a member that changes its affiliations, and subscribes to its own, to each group's and to a document.
type lossyMember struct {
	*harness.Client
	own, document lossyWatch
	groups        map[string]lossyWatch
	affiliated    []string
}

const lossyGroups = 3

func (r *lossyMember) watch(t *testing.T, document string) {
	r.document = watchLossily(t, r.Client,
		subscribeToDocuments(r.Client, "xcap-diff;diff-processing=xcap-patching", resourceList(document)))
	r.own, r.groups = watchLossily(t, r.Client, r.Watch(r.User)), map[string]lossyWatch{}
	for _, id := range groupsFor(1<<lossyGroups - 1) {
		r.groups[id] = watchLossily(t, r.Client, r.Watch(id))
	}
}

// changeGroups publishes random affiliations, and then sends a late copy of every PUBLISH, the oldest last.
func (r *lossyMember) changeGroups(t *testing.T, random *rand.Rand, between func(step int)) {
	var sent []*harness.Message
	for step := range 15 {
		r.affiliated = groupsFor(random.Int64N(1 << lossyGroups))
		sent = append(sent, r.Affiliate(fmt.Sprint(step), r.affiliated...))
		sendUntilAccepted(t, r.Client, sent[step])
		between(step)
	}
	for _, old := range slices.Backward(sent) {
		writeAll(t, r.Agent, old.String())
	}
	sendUntilAccepted(t, r.Client, r.Request("OPTIONS"))
}

func playOnBadNetwork(t *testing.T, network *harness.Network) {
	server := harness.Start(t, harness.Options{
		Settings: map[string]string{"trust": "127.0.0.1", "location.report_interval": "0"},
	})
	var members []*harness.Client
	var lossyMembers []*lossyMember
	for i := range 4 {
		c := asserted(network.NewAgent(server), harness.Services[0], fmt.Sprint("user", i))
		server.PutProfile(profileOf(c), service.All[0])
		members, lossyMembers = append(members, c), append(lossyMembers, &lossyMember{Client: c})
	}
	groups, admin := groupsFor(1<<lossyGroups-1), server.AdminToken()
	for _, id := range groups {
		server.PutGroup(openGroup(id, members...))
	}
	document := byID(groups[0])
	first := xcapCall(t, server, 200, "GET", document, "", "")
	var busy sync.WaitGroup
	for _, r := range lossyMembers {
		busy.Go(func() { r.watch(t, document) })
	}
	busy.Wait()
	for i, r := range lossyMembers {
		busy.Go(func() {
			r.changeGroups(t, rand.New(rand.NewPCG(network.Seed, uint64(i))), func(step int) {
				entry := fmt.Sprintf(`uri="sip:guest%d-%d@mcx.example"`, i, step)
				if step%4 != 0 {
					return
				}
				node := xcaptest.Node(document, "group/list-service/list/entry[@"+entry+"]")
				reply, err := server.TryCall("PUT", "/xcap-root/"+node, admin,
					"<entry "+entry+"/>", harness.Header{Name: "Content-Type", Value: xcaptest.ElementType})
				if err != nil || reply.Status() != 201 {
					t.Errorf("a new member got %v\n%v", err, reply)
				}
			})
		})
	}
	busy.Wait()
	last := xcapCall(t, server, 200, "GET", document, "", "")
	for _, r := range lossyMembers {
		r.document.awaitDocument(t, first, last)
		r.own.awaitState(t, harness.State{r.ID: r.affiliated})
	}
	for _, id := range groups {
		want := harness.State{}
		for _, r := range lossyMembers {
			if slices.Contains(r.affiliated, id) {
				want[r.User] = []string{r.ID}
			}
		}
		server.AwaitAffiliated(harness.Services[0], id, want)
		for _, r := range lossyMembers {
			r.groups[id].awaitState(t, want)
		}
	}
	for _, m := range []*harness.Impairments{&network.ToServer, &network.FromServer} {
		if min(m.Lost.Load(), m.Doubled.Load(), m.Delayed.Load()) == 0 {
			t.Error("the network was too good")
		}
	}
}

// A restart discards the server transactions, so only the entity-tag shows that a PUBLISH is old (RFC 3903 6).
func TestOldPublishIsRefusedAfterARestart(t *testing.T) {
	t.Parallel()
	server, north := harness.Start(t, quietDemo), harness.URI("fire-north")
	bob := server.NewAgent(harness.UDP).NewClient(harness.Services[0], "bob", "phone")
	bob.LogOn()
	leave := bob.Affiliate("2").Set("SIP-If-Match", bob.Do(bob.Affiliate("1", north), 200).Get("SIP-ETag"))
	bob.Do(bob.Affiliate("3", north).Set("SIP-If-Match", bob.Do(leave, 200).Get("SIP-ETag")), 200)
	server.Restart()
	bob.Do(leave, 412)
	server.AwaitAffiliated(bob.Service, north, harness.State{bob.User: {bob.ID}})
}
