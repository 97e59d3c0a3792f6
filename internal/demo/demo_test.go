package demo

import (
	"strings"
	"testing"
	"time"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/testenv"
	"mcxd/internal/xml/xmltree"
)

const domain = "lab.example"

func find(t *testing.T, path string) *xmltree.Document {
	t.Helper()
	for _, d := range Documents(domain) {
		if d.Path == path {
			doc, err := xmltree.Parse(d.Body)
			if err != nil {
				t.Fatal(err)
			}
			return doc
		}
	}
	t.Fatalf("%s is missing", path)
	return nil
}

func TestDocumentsAreValid(t *testing.T) {
	for _, d := range Documents(domain) {
		schema := "xcap/user-profile.xsd"
		if strings.HasPrefix(d.Path, document.GroupAUID) {
			schema = "xcap/group.xsd"
		}
		testenv.Validate(t, schema, []byte(d.Body))
	}
}

func TestOnlyAliceDispatches(t *testing.T) {
	for i, name := range []string{"alice", "bob", "carol"} {
		user := Users(domain)[i]
		if string(user.ID) != "sip:"+name+"@lab.example" || user.Password != name+"-demo" {
			t.Errorf("%+v", user)
		}
		for _, svc := range service.All {
			doc := find(t, svc.Names().ProfileAUID+"/users/"+string(user.ID)+"/"+svc.String()+"-user-profile-1.xml")
			p, err := document.ReadProfile(svc, doc, document.Options{})
			if err != nil {
				t.Fatal(err)
			}
			for _, right := range []policy.Right{
				policy.CreateGroups, policy.Regroup, policy.AffiliateOthers, policy.ReadOthersAffiliations,
			} {
				if p.Has(right) != (name == "alice") || len(p.Implicit) > 0 {
					t.Errorf("%s: %+v", svc, p)
				}
			}
		}
	}
}

func TestGroups(t *testing.T) {
	for _, name := range []string{"fire-north", "fire-south", "template"} {
		g, err := document.ReadGroup(find(t, document.GroupAUID+"/users/sip:alice@lab.example/"+name+".xml"),
			document.Options{})
		if err != nil {
			t.Fatal(err)
		}
		if string(g.ID) != "sip:"+name+"@lab.example" || g.PreconfiguredOnly != (name == "template") {
			t.Errorf("%+v", g)
		}
		for _, svc := range service.All {
			for i, user := range Users(domain) {
				allows := func(a policy.Action) bool { return g.Allows(a, svc, user.ID, time.Now()) }
				if g.Settings[svc].Prearranged || !g.HasMember(svc, user.ID) ||
					!allows(policy.InitiateCall|policy.JoinCall|policy.EmergencyAlert) ||
					allows(policy.GetMemberList) != (i == 0) || allows(policy.GetAffiliationList) != (i == 0) {
					t.Errorf("%s in %s, %s: %+v", user.ID, name, svc, g)
				}
			}
		}
	}
}

func TestEveryoneMayUseTheAliasAndRaiseEmergencies(t *testing.T) {
	const chiefID = "sip:chief@" + domain
	for _, svc := range service.All {
		doc, err := xmltree.Parse(ServiceConfig(document.Settings{Domain: domain}, svc).Body)
		if err != nil {
			t.Fatal(err)
		}
		config, err := document.ReadServiceConfig(svc, doc, document.Options{})
		if err != nil {
			t.Fatal(err)
		}
		for i, user := range Users(domain) {
			p, err := document.ReadProfile(svc,
				find(t, document.ProfileSpec{Profile: policy.Profile{User: user.ID}}.Path(svc)), document.Options{})
			if err != nil {
				t.Fatal(err)
			}
			if !config.Aliases[chiefID].Users[user.ID] || len(p.Aliases) != 1 || p.Aliases[0] != chiefID ||
				p.Has(policy.TakeOverAlias) != (i == 0) ||
				!p.Has(policy.BindAlias|policy.RaiseEmergencyAlert|policy.CancelEmergencyAlert|
					policy.MakeEmergencyCall|policy.MakeImminentPerilCall) {
				t.Errorf("%s: %+v", svc, p)
			}
		}
	}
}
