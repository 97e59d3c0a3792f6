package e2e

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/xcaptest"
)

const (
	gmopType     = "application/vnd.3gpp.GMOP+xml"
	groupsByID   = "org.openmobilealliance.groups/global/byGroupID/"
	fireAllByID  = groupsByID + "sip:fire-all@mcx.example"
	regroupedTag = "on-network-regrouped"
)

func sampleRegroup(t *testing.T) string { return readProjectFile(t, "testdata/documents/regroup.xml") }

func TestTemporaryGroupReachesMembersAndSurvivesAKill(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, harness.Options{Demo: true})
	north, all := harness.URI("fire-north"), harness.URI("fire-all")
	protect := xcaptest.Node(northByID, "group/list-service/g:protect-media?xmlns(g="+document.GroupInfoNS+")")
	xcapCall(t, server, 200, "PUT", protect, xcaptest.ElementType,
		"<mcpttgi:protect-media>true</mcpttgi:protect-media>")
	plain := xcapCall(t, server, 200, "GET", northByID, "", "")

	bob := server.NewAgent(harness.TCP).NewClient("mcptt", "bob", "radio")
	bob.LogOn()
	bob.Do(bob.Affiliate("1", north), 200)
	documents := bob.Subscribed("xcap-diff",
		bob.Do(subscribeToDocuments(bob, "xcap-diff;diff-processing=xcap-patching", resourceList(northByID)), 200))
	nextReport(t, documents, northByID, "", etagOf(plain))
	own := bob.Subscribe(bob.Watch(bob.User))
	own.Next()

	xcapCall(t, server, 200, "POST", fireAllByID, gmopType, sampleRegroup(t))
	regrouped := etagOf(xcapCall(t, server, 200, "GET", northByID, "", ""))
	nextReport(t, documents, northByID, etagOf(plain), regrouped)
	needInOrder(t, documents.Last.Body, regroupedTag, all, "sip:anonymous@", "security-lowered")
	needInOrder(t, own.Next().Body, all, "security-lowered")
	server.AwaitAffiliated("mcptt", all, harness.State{bob.User: {bob.ID}})
	if got := server.Call("GET", "/xcap-root/"+fireAllByID, server.Token(bob.User), ""); got.Status() != 200 {
		t.Errorf("a member of a constituent gets\n%s", got)
	}

	server.Restart()
	nextReport(t, documents, northByID, "", regrouped)
	server.AwaitAffiliated("mcptt", all, harness.State{bob.User: {bob.ID}})
	xcapCall(t, server, 200, "DELETE", fireAllByID, "", "")
	restored := xcapCall(t, server, 200, "GET", northByID, "", "")
	nextReport(t, documents, northByID, regrouped, etagOf(restored))
	if restored.Body != plain.Body {
		t.Errorf("the tear-down left\n%s", restored.Body)
	}
	for strings.Contains(own.Next().Body, all) { // the restart repeats the state
	}
	server.AwaitAffiliated("mcptt", north, harness.State{bob.User: {bob.ID}})
}

// trySending returns the status of an admin's request, or 0 if no response comes.
func trySending(ctx context.Context, server *harness.Server, token, method, uri, body string) int {
	request, err := http.NewRequestWithContext(ctx, method, server.XCAP+"/"+uri, strings.NewReader(body))
	if err != nil {
		return 0
	}
	request.Header.Set("Authorization", "Bearer "+token)
	request.Header.Set("Content-Type", gmopType)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, response.Body) // only so that the connection is used again
	return response.StatusCode
}

func TestTemporaryGroupsAreWholeAfterKills(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, harness.Options{Demo: true})
	token, request := server.AdminToken(), sampleRegroup(t)
	for round := range int64(4) {
		var answered atomic.Int64
		stopped := make(chan struct{})
		go func() {
			defer close(stopped)
			for trySending(t.Context(), server, token, "POST", fireAllByID, request) == 200 &&
				trySending(t.Context(), server, token, "DELETE", fireAllByID, "") == 200 {
				answered.Add(1)
			}
		}()
		busy := harness.Eventually(func() bool { return answered.Load() > round })
		server.Kill()
		<-stopped
		if !busy {
			t.Fatal("the regroups were not accepted")
		}
		server.Restart()
		formed := server.Call("GET", "/xcap-root/"+fireAllByID, token, "").Status() == 200
		for _, name := range []string{"fire-north", "fire-south"} {
			body := xcapCall(t, server, 200, "GET", groupsByID+harness.URI(name), "", "").Body
			if strings.Contains(body, regroupedTag) != formed {
				t.Fatalf("the temporary group exists: %t, but %s is\n%s", formed, name, body)
			}
		}
		if formed {
			server.Delete(fireAllByID)
		}
	}
}

func TestTemporaryUserRegroup(t *testing.T) {
	for _, automatic := range []bool{false, true} {
		t.Run(fmt.Sprint(automatic), func(t *testing.T) {
			t.Parallel()
			server := harness.Start(t, harness.Options{
				Demo: true, Settings: map[string]string{"regroup.affiliate_users": fmt.Sprint(automatic)},
			})
			bob, team := server.NewAgent(harness.UDP).NewClient("mcptt", "bob", "radio"), harness.URI("team")
			bob.LogOn()
			empty := document.GroupSpec{
				ID: ident.Group(team), Services: service.All[:1], MaxMembers: 1,
				Rules: []document.RuleSpec{{Actions: policy.JoinCall}},
			}
			xcapCall(t, server, 201, "PUT", groupsByID+team, harness.GroupType,
				strings.Replace(empty.XML(), "</list-service>",
					"<mcpttgi:on-network-temporary><mcpttgi:constituent-MCPTT-group-IDs/>"+
						"</mcpttgi:on-network-temporary></list-service>", 1))
			for _, add := range []struct {
				user   string
				status int
			}{{bob.User, 201}, {harness.URI("carol"), 409}} {
				uri := xcaptest.Node(groupsByID+team, `group/list-service/list/entry[@uri="`+add.user+`"]`)
				xcapCall(t, server, add.status, "PUT", uri, xcaptest.ElementType, `<entry uri="`+add.user+`"/>`)
			}
			if !automatic {
				server.AwaitAffiliated("mcptt", team, harness.State{})
				bob.Do(bob.Affiliate("1", team), 200)
			}
			server.AwaitAffiliated("mcptt", team, harness.State{bob.User: {bob.ID}})
			own := bob.Subscribe(bob.Watch(bob.User))
			needInOrder(t, own.Next().Body, team)
			server.Delete(groupsByID + team)
			if body := own.Next().Body; strings.Contains(body, team) {
				t.Errorf("after the deletion Bob is told\n%s", body)
			}
		})
	}
}
