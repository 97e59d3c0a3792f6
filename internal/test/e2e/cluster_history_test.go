package e2e

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
)

const historyClients, historySteps = 4, 20

// step is a finished operation. Its apply function returns the next state, and whether the operation's outcome is
// possible in the previous state.
type step[S comparable] struct {
	what  string
	apply func(S) (S, bool)
}

// checkHistory runs the clients concurrently, each alternating between the nodes. It fails unless some order of their
// steps explains the outcomes and respects real time.
func checkHistory[S comparable](t *testing.T, initial S, do func(client, turn int, random *rand.Rand) step[S]) {
	t.Helper()
	var (
		histories [historyClients][]porcupine.Operation
		clients   sync.WaitGroup
		began     = time.Now()
	)
	for client := range historyClients {
		clients.Go(func() {
			random := rand.New(rand.NewPCG(9, uint64(client)))
			for turn := range historySteps {
				call := time.Since(began)
				done := do(client, turn, random)
				histories[client] = append(histories[client], porcupine.Operation{
					ClientId: client, Input: done, Call: int64(call), Return: int64(time.Since(began)),
				})
			}
		})
	}
	clients.Wait()
	history := slices.Concat(histories[:]...)
	model := porcupine.Model{
		Init: func() any { return initial },
		Step: func(state, input, _ any) (bool, any) {
			next, fits := input.(step[S]).apply(state.(S))
			return fits, next
		},
	}
	if !porcupine.CheckOperations(model, history) {
		slices.SortFunc(history, func(a, b porcupine.Operation) int { return cmp.Compare(a.Call, b.Call) })
		for _, o := range history {
			t.Logf("%d to %d, client %d: %s", o.Call, o.Return, o.ClientId, o.Input.(step[S]).what)
		}
		t.Error("the history is not linearisable")
	}
}

// orNothing turns an error into a response that no state allows.
func orNothing(reply *harness.Message, err error) *harness.Message {
	if err != nil {
		return &harness.Message{Start: "SIP/2.0 599 " + err.Error()}
	}
	return reply
}

func TestHistoriesAcrossNodesAreLinearisable(t *testing.T) {
	first, second := twoNodes(t)
	nodes, bearer := []*harness.Server{first, second}, first.AdminToken()
	t.Run("documents", func(t *testing.T) { checkDocumentHistory(t, nodes, bearer) })
	t.Run("N2", func(t *testing.T) { checkAffiliationHistory(t, nodes, bearer) })
	t.Run("regroups", func(t *testing.T) { checkRegroupHistory(t, nodes) })
}

// The clients compete for one group ID, each with its own document.
func checkDocumentHistory(t *testing.T, nodes []*harness.Server, bearer string) {
	type state struct{ path, etag string }
	id := ident.Group(harness.URI("contested"))
	var seen [historyClients]string
	checkHistory(t, state{}, func(client, turn int, random *rand.Rand) step[state] {
		group := document.GroupSpec{
			ID: id, Services: service.All[:],
			Members: []document.MemberSpec{{ID: ident.User(harness.URI(harness.Unique()))}},
		}
		path := "/xcap-root/" + group.Path(ident.User(harness.URI(fmt.Sprint("owner", client%2))))
		method, wanted := []string{"PUT", "PUT", "GET", "DELETE"}[random.IntN(4)], ""
		headers := []harness.Header{{Name: "Content-Type", Value: harness.GroupType}}
		if method == "PUT" && seen[client] != "" {
			wanted = seen[client]
			headers = append(headers, harness.Header{Name: "If-Match", Value: wanted})
		}
		body := map[string]string{"PUT": group.XML()}[method]
		reply := orNothing(nodes[(client+turn)%2].TryCall(method, path, bearer, body, headers...))
		status, etag := reply.Status(), reply.Get("ETag")
		if seen[client] = ""; status/100 == 2 && method != "DELETE" {
			seen[client] = etag
		}
		return step[state]{fmt.Sprintln(method, path, wanted, status, etag), func(s state) (state, bool) {
			switch here := s.path == path; {
			case method != "PUT" && !here:
				return s, status == http.StatusNotFound
			case method == "GET":
				return s, status == http.StatusOK && etag == s.etag
			case method == "DELETE":
				return state{}, status == http.StatusOK
			case wanted != "" && (!here || wanted != s.etag):
				return s, status == http.StatusPreconditionFailed
			case s.path != "" && !here:
				return s, status == http.StatusConflict
			}
			return state{path, etag}, status/100 == 2
		}}
	})
}

// A user with an N2 of 2 has four clients, and each affiliates to a different group.
func checkAffiliationHistory(t *testing.T, nodes []*harness.Server, bearer string) {
	type state [historyClients]bool
	user := ident.User(harness.URI("dave"))
	nodes[0].PutProfile(document.ProfileSpec{Profile: policy.Profile{User: user, N2: 2}}, service.MCPTT)
	var (
		devices [historyClients]*harness.Client
		groups  [historyClients]string
	)
	for i := range devices {
		groups[i] = harness.URI(fmt.Sprint("limited", i))
		nodes[0].PutGroup(document.GroupSpec{
			ID: ident.Group(groups[i]), Services: service.All[:], Members: []document.MemberSpec{{ID: user}},
		})
		devices[i] = nodes[1].NewAgent(harness.UDP).NewClient("mcptt", "dave", fmt.Sprint("radio", i))
		devices[i].LogOn()
	}
	checkHistory(t, state{}, func(client, turn int, random *rand.Rand) step[state] {
		c, node := devices[client], nodes[(client+turn)%2]
		if turn%2 == 1 {
			path := "/api/v1/groups/" + groups[client] + "/dynamic-data"
			reply := orNothing(node.TryCall(http.MethodGet, path, bearer, ""))
			_, atServer, _ := strings.Cut(reply.Body, `"server":`)
			in := strings.Contains(atServer, c.ID)
			return step[state]{fmt.Sprintln("read", reply.Status(), in), func(s state) (state, bool) {
				return s, reply.Status() == 200 && s[client] == in
			}}
		}
		c.Use(node)
		wanted := []string{groups[client]}[:min(random.IntN(4), 1)]
		status := orNothing(c.Try(t.Context(), c.Affiliate("1", wanted...))).Status()
		return step[state]{fmt.Sprintln("publish", wanted, status), func(s state) (state, bool) {
			s[client] = false
			others := slices.DeleteFunc(slices.Clone(s[:]), func(in bool) bool { return !in })
			s[client] = len(wanted) > 0 && len(others) < 2
			return s, status == 200
		}}
	})
}

// Regroups at the GMS and at the MC service server compete for the same two groups.
func checkRegroupHistory(t *testing.T, nodes []*harness.Server) {
	var (
		regroupers [historyClients]*regrouper
		holds      [historyClients]bool
	)
	for i := range regroupers {
		regroupers[i] = newRegrouper(nodes[0], i)
	}
	checkHistory(t, "", func(client, turn int, _ *rand.Rand) step[string] {
		g, id := regroupers[client], harness.URI(fmt.Sprint("regroup", client))
		g.server = nodes[(client/2+turn)%2]
		if g.Use(g.server); holds[client] {
			status := g.ask(t.Context(), id)
			holds[client] = false
			return step[string]{fmt.Sprintln("remove", status), func(holder string) (string, bool) {
				return "", holder == id && status == 200
			}}
		}
		status := g.ask(t.Context(), id, fireNorth, fireSouth)
		holds[client] = status == 200
		return step[string]{fmt.Sprintln("form", status), func(holder string) (string, bool) {
			return cmp.Or(holder, id), holder == "" && status == 200 || holder != "" && status/100 == 4
		}}
	})
}
