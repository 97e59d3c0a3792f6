package e2e

import (
	"context"
	"strings"
	"testing"

	"mcxd/internal/lab"
)

// serverRegroup asks the MC service server to create or remove a regroup of the demo groups.
func serverRegroup(c *lab.Client, action string) *lab.Message {
	return c.Request("MESSAGE", c.Service.Info("", "", c.ID), lab.Part{
		Type: "application/vnd.3gpp.mcptt-regroup+xml",
		Body: `<mcpttregroup xmlns="urn:3gpp:ns:preconfiguredRegroup:1.0"><mcpttregroup-Params>` +
			`<preconfig-group-id><preconfigured-group>` + lab.URI("template") + `</preconfigured-group></preconfig-group-id>` +
			`<mcptt-regroup-uri><mcptt-regroup-uri>` + lab.URI("incident") + `</mcptt-regroup-uri></mcptt-regroup-uri>` +
			`<groups-for-regroup><group>` + lab.URI("fire-north") + `</group><group>` + lab.URI("fire-south") + `</group></groups-for-regroup>` +
			`<regroup-action>` + action + `</regroup-action></mcpttregroup-Params></mcpttregroup>`,
	})
}

func TestTemporaryGroupsAndServerRegroupsExcludeEachOther(t *testing.T) {
	t.Parallel()
	server := lab.Start(t, lab.Options{Demo: true})
	alice := server.NewAgent(lab.TCP).NewClient("mcptt", "alice", "console")
	alice.LogOn()
	token, request := server.AdminToken(), sampleRegroup(t)
	dynamicData := func(name string) string {
		return server.Call("GET", "/api/v1/groups/"+lab.URI(name)+"/dynamic-data", token, "").Body
	}

	alice.Do(serverRegroup(alice, "create"), 200)
	needInOrder(t, xcapCall(t, server, 403, "POST", fireAllByID, gmopType, request).Body, "already regrouped into "+lab.URI("incident"))
	needInOrder(t, xcapCall(t, server, 403, "POST", fireAllByID, gmopType, strings.Replace(request, "fire-north", "incident", 1)).Body, "is a regroup")
	sample := strings.Replace(readProjectFile(t, "testdata/documents/group.xml"), "sip:patrol@", "sip:incident@", 1)
	needInOrder(t, xcapCall(t, server, 409, "PUT", groupsByID+lab.URI("incident"), lab.GroupType, sample).Body, "taken by a regroup")
	needInOrder(t, dynamicData("incident"), `"server":[`, `"preconfigured_group":"`+lab.URI("template"))
	if !lab.Eventually(func() bool { return strings.Contains(dynamicData("fire-north"), `"kind":"preconfigured"`) }) {
		t.Errorf("the GMS holds %s", dynamicData("fire-north"))
	}
	alice.Do(serverRegroup(alice, "remove"), 200)

	xcapCall(t, server, 200, "POST", fireAllByID, gmopType, request)
	needInOrder(t, alice.Do(serverRegroup(alice, "create"), 480).Get("Warning"), "148")
	server.Delete(fireAllByID)

	for range 20 {
		ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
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
