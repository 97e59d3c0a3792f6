package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/pgtest"
)

func TestHealthAndRefusalsWithoutTheSynchronousStandby(t *testing.T) {
	t.Parallel()
	primary, standby, _ := pgtest.StartWithStandby(t)
	node := harness.StartNodes(t, primary.URL(), 1, quietDemo)[0]
	bob, bearer := loggedOnAt(node, harness.UDP, "bob"), node.AdminToken()
	group := document.GroupSpec{ID: ident.Group(harness.URI("by-xcap")), Services: service.All[:]}
	groupType := harness.Header{Name: "Content-Type", Value: harness.GroupType}
	for _, write := range []struct {
		send        func() *harness.Message
		path, shows string
	}{
		{func() *harness.Message {
			return node.Call(http.MethodPut, "/xcap-root/"+harness.GroupPath(group.ID), bearer, group.XML(), groupType)
		}, "groups", "by-xcap"},
		{func() *harness.Message {
			return node.CallHere(http.MethodPatch, "/api/v1/groups/"+fireSouth, `{"name":"By API"}`)
		}, "groups", "By API"},
		{func() *harness.Message {
			return bob.Exchange(bob.Affiliate("1", fireSouth))
		}, "groups/" + fireSouth + "/dynamic-data", bob.ID},
	} {
		standby.Stop(t)
		refusal := needResponse(t, write.send(), http.StatusServiceUnavailable).String()
		awaitReady(t, http.StatusServiceUnavailable, node)
		for range 5 {
			time.Sleep(100 * time.Millisecond)
			needResponse(t, node.Call(http.MethodGet, "/readyz", "", ""), http.StatusServiceUnavailable)
			bob.Do(bob.Request("OPTIONS"), http.StatusServiceUnavailable)
		}
		standby.Restart(t)
		awaitReady(t, http.StatusOK, node)
		stored := needResponse(t, node.CallHere(http.MethodGet, "/api/v1/"+write.path, ""), http.StatusOK).Body
		if strings.Contains(stored, write.shows) && !strings.Contains(refusal, "the change may have been stored") {
			t.Errorf("%s is stored after\n%s", write.shows, refusal)
		}
	}
	standby.Stop(t)
	node.Stop()
}

func TestDatabaseOfFormat2OpensWhole(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	pgtest.Load(t, url, "format-2")
	pgtest.Exec(t, url, "DELETE FROM mcxd_records WHERE id = '.secret/token-key'") // the test signs with its own
	node := harness.StartNodes(t, url, 1, harness.Options{})[0]
	node.AwaitLog(harness.Fields{"message": "upgrading the store's format: earlier releases will refuse this store"})
	bob := loggedOnAt(node, harness.UDP, "bob")
	bob.Do(bob.Affiliate("1", fireSouth), 200)
	awaitGroups(t, bob, fireSouth)
}
