package gms

import (
	"encoding/json"
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/xcaptest"
)

// mcServer stands in for the MC service server, where Carol is in every group.
type mcServer map[ident.Group]func(policy.Affiliation)

func (m mcServer) SubscribeAffiliations(group ident.Group, notify func(policy.Affiliation)) func() {
	m[group] = notify
	notify(policy.Affiliation{Service: service.MCPTT, User: "sip:carol@x", Clients: []ident.Client{"c"}})
	return func() { delete(m, group) }
}

func api(c xcaptest.Client, f *fixture) xcaptest.Client {
	c.Handler, c.Root = f.API(), APIPath
	return c
}

func TestTheGMSFollowsAffiliations(t *testing.T) {
	f := newFixture(t)
	source, admin := mcServer{}, api(f.admin, f)
	f.Follow(source)
	f.admin.Put(byID("g"), groupType, groupXML("g", "", "")).Want(201)
	f.admin.Delete(byID("template")).Want(200)
	if len(source) != 3 || source["sip:fire-north@"+domain] == nil {
		t.Errorf("the GMS subscribes to %v", source)
	}
	notify := source["sip:g@"+domain]
	notify(policy.Affiliation{Service: service.MCData, User: "sip:alice@x", Clients: []ident.Client{"a"}})
	notify(policy.Affiliation{Service: service.MCPTT, User: "sip:bob@x", Clients: []ident.Client{"b2", "b1"}})
	f.admin.Put(byID("g"), groupType, groupXML("g", "", "")).Want(200)
	admin.Get("groups/sip%3Ag%40MCX.example/dynamic-data").Is(`{"group":"sip:g@mcx.example","affiliations":[` +
		`{"service":"mcptt","user":"sip:bob@x","clients":["b1","b2"]},` +
		`{"service":"mcptt","user":"sip:carol@x","clients":["c"]},` +
		`{"service":"mcdata","user":"sip:alice@x","clients":["a"]}]}` + "\n")

	source["sip:fire-north@"+domain](policy.Affiliation{Service: service.MCPTT, User: "sip:carol@x"})
	admin.Get("groups/" + id("fire-north") + "/dynamic-data").
		Is(`{"group":"sip:fire-north@mcx.example","affiliations":[]}` + "\n")
}

func TestAPIRefusals(t *testing.T) {
	f := newFixture(t)
	admin, uri := api(f.admin, f), "groups/"+id("fire-north")+"/dynamic-data"
	for _, refusal := range []xcaptest.Response{
		api(f.unauthenticated(), f).Get(uri).Want(403),
		api(f.unauthenticated(), f).With("Authorization", "Bearer junk").Get(uri).Want(401),
		api(f.as("alice"), f).Get(uri).Want(403, "admin"),
		admin.Delete(uri).Want(405),
		admin.Get("groups/").Want(404),
		admin.Get("groups/"+id("absent")+"/dynamic-data").Want(404, "no group"),
		admin.Get("groups/absent/dynamic-data").Want(400),
	} {
		var body struct{ Error, Reason string }
		if err := json.Unmarshal([]byte(refusal.Body), &body); err != nil || body.Reason == "" {
			t.Errorf("%s: %v", refusal.Body, err)
		}
	}
	f.wantLog("refused", id("alice"), "fire-north", "admin's token")
}
