package e2e

import (
	"context"
	"strings"
	"testing"

	"mcxd/internal/test/harness"
)

// serverRegroup asks the MC service server to create or remove a regroup of the demo groups.
func serverRegroup(c *harness.Client, action string) *harness.Message {
	return c.Request("MESSAGE", c.Service.Info("", "", c.ID), harness.Part{
		Type: "application/vnd.3gpp.mcptt-regroup+xml",
		Body: `<mcpttregroup xmlns="urn:3gpp:ns:preconfiguredRegroup:1.0"><mcpttregroup-Params>` +
			`<preconfig-group-id><preconfigured-group>` + harness.URI("template") +
			`</preconfigured-group></preconfig-group-id>` +
			`<mcptt-regroup-uri><mcptt-regroup-uri>` + harness.URI("incident") +
			`</mcptt-regroup-uri></mcptt-regroup-uri>` +
			`<groups-for-regroup><group>` + harness.URI("fire-north") + `</group>` +
			`<group>` + harness.URI("fire-south") + `</group></groups-for-regroup>` +
			`<regroup-action>` + action + `</regroup-action></mcpttregroup-Params></mcpttregroup>`,
	})
}

func TestTemporaryGroupsAndServerRegroupsExcludeEachOther(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, harness.Options{Demo: true})
	alice := server.NewAgent(harness.TCP).NewClient("mcptt", "alice", "console")
	alice.LogOn()
	token, request := server.AdminToken(), sampleRegroup(t)
	dynamicData := func(name string) string {
		return server.Call("GET", "/api/v1/groups/"+harness.URI(name)+"/dynamic-data", token, "").Body
	}

	alice.Do(serverRegroup(alice, "create"), 200)
	needInOrder(t, xcapCall(t, server, 403, "POST", fireAllByID, gmopType, request).Body,
		"already regrouped into "+harness.URI("incident"))
	nested := strings.Replace(request, "fire-north", "incident", 1)
	needInOrder(t, xcapCall(t, server, 403, "POST", fireAllByID, gmopType, nested).Body, "is a regroup")
	sample := strings.Replace(readProjectFile(t, "testdata/documents/group.xml"), "sip:patrol@", "sip:incident@", 1)
	needInOrder(t, xcapCall(t, server, 409, "PUT", groupsByID+harness.URI("incident"), harness.GroupType, sample).Body,
		"taken by a regroup")
	needInOrder(t, dynamicData("incident"), `"server":[`, `"preconfigured_group":"`+harness.URI("template"))
	if !harness.Eventually(func() bool {
		return strings.Contains(dynamicData("fire-north"), `"kind":"preconfigured"`)
	}) {
		t.Errorf("the GMS holds %s", dynamicData("fire-north"))
	}
	alice.Do(serverRegroup(alice, "remove"), 200)

	xcapCall(t, server, 200, "POST", fireAllByID, gmopType, request)
	needInOrder(t, alice.Do(serverRegroup(alice, "create"), 480).Get("Warning"), "148")
	server.Delete(fireAllByID)

	for range 20 {
		ctx, cancel := context.WithTimeout(t.Context(), harness.Timeout)
		atGMS := make(chan int, 1)
		go func() { atGMS <- trySending(ctx, server, token, "POST", fireAllByID, request) }()
		answer, err := alice.Try(ctx, serverRegroup(alice, "create"))
		status := <-atGMS
		cancel()
		switch {
		case err == nil && answer.Status() == 200 && status == 403:
			alice.Do(serverRegroup(alice, "remove"), 200)
		case err == nil && answer.Status() == 480 && status == 200:
			server.Delete(fireAllByID)
		default:
			t.Fatalf("the GMS answered %d, and the server %v, %v", status, answer, err)
		}
	}
}
