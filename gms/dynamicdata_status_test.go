package gms

import (
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

var inEmergency = policy.Status{Emergency: [service.Count]policy.Emergency{
	service.MCVideo: {State: policy.InEmergency, ModifiedBy: "sip:bob@x"},
}}

// statusSource stands in for the MC service server, where Carol is in every regroup.
type statusSource struct {
	status map[ident.Group]policy.Status
	notify map[ident.Group]func(policy.Status)
}

func newStatusSource(status map[ident.Group]policy.Status) statusSource {
	return statusSource{status, map[ident.Group]func(policy.Status){}}
}

func (s statusSource) Status(_ store.Reader, group ident.Group) policy.Status { return s.status[group] }

func (s statusSource) SubscribeStatus(group ident.Group, notify func(policy.Status)) func() {
	s.notify[group] = notify
	notify(s.status[group])
	return func() { delete(s.notify, group) }
}

func (s statusSource) Describe(group ident.Group) []policy.GroupData {
	if s.notify[group] != nil {
		return []policy.GroupData{{Service: "mcptt", CallOngoing: true}}
	}
	if !s.status[group].IsRegroup {
		return nil
	}
	return []policy.GroupData{{Service: "mcptt", Members: []policy.MemberData{
		{User: "sip:carol@x", Clients: []policy.ClientData{{Client: "c"}}},
	}}}
}

func TestTheGMSFollowsRegroupAndEmergencyStatus(t *testing.T) {
	f := newFixture(t)
	source := newStatusSource(map[ident.Group]policy.Status{
		groupID("fire-north"): inEmergency, groupID("rg"): {IsRegroup: true},
	})
	f.FollowStatus(source)
	shows := func(name, want string) {
		t.Helper()
		api(f.admin, f).Get("groups/"+id(name)+"/dynamic-data").
			Want(200, `{"group":"`+id(name)+`","affiliations":[`+want)
	}
	const server = `"server":[{"service":"mcptt","emergency":{},"affiliated":null,"call_ongoing":true}]}`
	shows("fire-north", `],"emergency":{"mcvideo":{"state":"emergency","modified_by":"sip:bob@x"}},`+server)
	source.notify[groupID("fire-north")](policy.Status{RegroupedInto: groupID("rg")})
	shows("fire-north", `],"regrouped_into":{"id":"sip:rg@mcx.example","kind":"preconfigured"},`+server)
	shows("rg", `{"service":"mcptt","user":"sip:carol@x","clients":["c"]}],"server":[{`)

	f.putGroup("g", groupOfAllServices)
	f.form("tmp", "", "g", "fire-south").Want(200)
	shows("g", `],"regrouped_into":{"id":"sip:tmp@mcx.example","kind":"temporary-group"},`+server)
	source.notify[groupID("tmp")](inEmergency)
	shows("tmp", `],"emergency":{"mcvideo"`)
	f.admin.Delete(byID("tmp")).Want(200)
	shows("g", `],`+server)
	api(f.admin, f).Get("groups/" + id("tmp") + "/dynamic-data").Want(404)
	if len(source.notify) != 4 || source.notify[groupID("tmp")] != nil {
		t.Errorf("the GMS subscribes to %v", source.notify)
	}
}

func TestOnlyAnAdminTearsDownAGroupInEmergency(t *testing.T) {
	f := newFixture(t)
	f.FollowStatus(newStatusSource(map[ident.Group]policy.Status{groupID("tmp"): inEmergency}))
	f.form("tmp", "", "fire-north", "fire-south").Want(200)
	f.as("alice").Delete(byID("tmp")).Want(403, "emergency state")
	f.admin.Delete(byID("tmp")).Want(200)
}
