package e2e

import (
	"net/http"
	"strings"
	"testing"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/pgtest"
)

func TestNodesShareADatabaseAndOutliveItsCrash(t *testing.T) {
	t.Parallel()
	database := pgtest.Start(t)
	nodes := harness.StartNodes(t, database.URL(), 2, quietDemo)
	printed, err := nodes[0].Command("token", "--store", database.URL(), "--data", t.TempDir(),
		"--admin", "operator").Output()
	if err != nil {
		t.Fatal(err)
	}
	bearer := strings.TrimSpace(string(printed))
	group := document.GroupSpec{ID: ident.Group(harness.URI("shared")), Services: service.All[:]}
	path := "/xcap-root/" + harness.GroupPath(group.ID)
	put := func(node *harness.Server) int {
		return node.Call(http.MethodPut, path, bearer, group.XML(),
			harness.Header{Name: "Content-Type", Value: harness.GroupType}).Status()
	}
	awaitOnAll := func(path string, status int) {
		t.Helper()
		for _, node := range nodes {
			if !harness.Eventually(func() bool {
				return node.Call(http.MethodGet, path, bearer, "").Status() == status
			}) {
				t.Fatalf("%s never gave %d:\n%s", path, status, node.Log())
			}
		}
	}
	if status := put(nodes[1]); status != http.StatusCreated {
		t.Fatalf("PUT gave %d", status)
	}
	awaitOnAll(path, http.StatusOK)

	database.Stop(t)
	awaitOnAll("/readyz", http.StatusServiceUnavailable)
	if status := put(nodes[0]); status != http.StatusServiceUnavailable {
		t.Errorf("PUT without a database gave %d", status)
	}
	needResponse(t, nodes[0].Call(http.MethodDelete, "/api/v1/groups/x", bearer, ""),
		http.StatusServiceUnavailable, `"reason":"the store is unavailable"`)
	nodes[0].AwaitLog(harness.Fields{"rule": "store-unavailable", "method": http.MethodDelete})
	database.Restart(t)
	awaitOnAll("/readyz", http.StatusOK)
	nodes[1].Restart()
	awaitOnAll(path, http.StatusOK)
	if status := put(nodes[0]); status != http.StatusOK {
		t.Errorf("PUT after the outage gave %d", status)
	}
	for _, node := range nodes {
		if strings.Contains(node.Log(), pgtest.Password) {
			t.Errorf("the log has the password:\n%s", node.Log())
		}
	}
}
