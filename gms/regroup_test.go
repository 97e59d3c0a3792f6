package gms

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"mcxd/gms/internal/access"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/test/testenv"
	"mcxd/internal/test/xcaptest"
	"mcxd/xcap"
)

const regroupedSel = "group/list-service/g:on-network-regrouped" + prefixes

var groupOfAllServices = document.GroupSpec{Services: service.All[:]}

func groupID(name string) ident.Group { return ident.Group(id(name)) }

// creation returns a GMOP request for a temporary group of the constituents, with more in its
// list-service.
func creation(uri, more string, constituents ...string) string {
	more += "<g:on-network-temporary><g:constituent-MCPTT-group-IDs>"
	for _, name := range constituents {
		more += "<g:constituent-MCPTT-group-ID>" + id(name) + "</g:constituent-MCPTT-group-ID>"
	}
	return `<op:document xmlns:op="` + gmopNS + `" xmlns="` + document.ListServiceNS +
		`" xmlns:g="` + document.GroupInfoNS + `" xmlns:cp="` + commonPolicyNS +
		`"><op:request><op:group-regroup-creation><group><list-service uri="` + uri + `">` + more +
		"</g:constituent-MCPTT-group-IDs></g:on-network-temporary></list-service></group>" +
		"</op:group-regroup-creation></op:request></op:document>"
}

func supporting(services ...service.ID) (text string) {
	for _, svc := range services {
		text += `<service enabler="` + svc.Names().ICSI + `"/>`
	}
	return `<supported-services xmlns="urn:oma:xml:xdm:extensions">` + text + "</supported-services>"
}

// form sends Alice's request to form a temporary group.
func (f *fixture) form(name, more string, constituents ...string) xcaptest.Response {
	return f.as("alice").Do("POST", inTree("alice", name), gmopType, creation(id(name), more, constituents...))
}

func (f *fixture) putGroup(name string, spec document.GroupSpec) {
	f.t.Helper()
	spec.ID = groupID(name)
	f.admin.Put(byID(name), groupType, spec.XML()).Want(201)
}

func (f *fixture) putRegrouper(name string, svc service.ID) {
	f.t.Helper()
	spec := profile(name, 1, true)
	spec.Rights = policy.Regroup
	f.putProfile(svc, spec).Want(201)
}

func (f *fixture) group(name string) (group *policy.Group) {
	f.config.Store.View(func(r store.Reader) { group = f.Group(r, groupID(name)) })
	return group
}

// versions returns the entity tag and the text of every group.
func (f *fixture) versions() map[ident.Group]string {
	versions := map[ident.Group]string{}
	f.config.Store.View(func(r store.Reader) {
		for id, record := range f.groups.table.All(r) {
			versions[id] = record.ETag + record.Body
		}
	})
	return versions
}

func TestFormationAndTearDown(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.Strict = true })
	odd := "\uFEFF" + strings.NewReplacer("\n", "\r\n\t", "</list-service>", "<!-- end --></list-service >",
		"xmlns:g=", "xmlns:mcpttgi='urn:x' xmlns:g=").
		Replace(groupXML("odd", entry("bob"), ""))
	f.admin.Put(byID("odd"), groupType, odd).Want(201)
	north := f.admin.Get(byID("fire-north"))
	j := &journal{source: f}
	f.Subscribe(j)

	answer := f.form("tmp", "<display-name>All &amp; sundry</display-name>", "fire-north", "odd").Want(200)
	temporary := f.admin.Get(byID("tmp")).Want(200, "All &amp; sundry")
	answer.Want(200, `<temporary-group-document-ETag>"`+temporary.ETag()+`"<`)
	if answer.Header.Get("Content-Type") != gmopType || answer.ETag() != temporary.ETag() {
		t.Errorf("the answer has %v", answer.Header)
	}
	constituent := f.admin.Get(byID("fire-north")).Want(200, `temporary-MCPTT-group-requestor="`+id("alice"))
	constituentOdd := f.admin.Get(byID("odd")).Want(200, "\r\n\t<mcpttgi:on-network-regrouped")
	// A client in the field rejects a document with a second <on-network-regrouped> or with a timer.
	if strings.Count(constituent.Body, "<mcpttgi:on-network-regrouped") != 1 ||
		strings.Contains(constituent.Body+temporary.Body, ">PT") || constituent.ETag() == north.ETag() {
		t.Errorf("the constituent is\n%s", constituent.Body)
	}
	f.wantLog("temporary group formed", id("alice"), id("tmp"), id("odd"))

	spliced := f.group("odd")
	f.admin.Delete(byID("tmp")).Want(200)
	f.admin.Get(byID("odd")).Is(odd)
	want := []string{
		"tmp false true true", "fire-north true true true", "odd true true true",
		"fire-north true true true", "odd true true true", "tmp true false true",
	}
	if !slices.Equal(j.lines, want) {
		t.Errorf("the observer saw\n%q, want\n%q", j.lines, want)
	}

	f.form("tmp", "", "fire-north", "odd").Want(200)
	f.restart()
	if loaded := f.group("odd"); !reflect.DeepEqual(loaded, spliced) {
		t.Errorf("the element was written as %+v, but reads as %+v", spliced.Regrouped, loaded.Regrouped)
	}
	f.as("alice").Delete(inTree("alice", "tmp")).Want(200)
	f.admin.Get(byID("tmp")).Want(404)
	f.admin.Get(byID("odd")).Is(odd)
	if f.admin.Get(byID("fire-north")).Is(north.Body).ETag() == north.ETag() {
		t.Error("an entity tag was used twice")
	}
	for _, body := range []string{answer.Body, temporary.Body, constituent.Body, constituentOdd.Body} {
		testenv.Validate(t, "xcap/group.xsd", []byte(body))
	}
}

func TestRegroupDefaults(t *testing.T) {
	f := newFixture(t)
	talk := []service.ID{service.MCPTT, service.MCVideo}
	f.putGroup("secret", document.GroupSpec{
		Services: talk, Settings: policy.Settings{Priority: 3, ProtectMedia: true, ProtectControl: true},
	})
	f.putGroup("urgent", document.GroupSpec{
		Services: service.All[:], Settings: policy.Settings{Priority: 200, ProtectMedia: true, Prearranged: true},
	})
	defaults := policy.Settings{Priority: 200, ProtectMedia: true, Prearranged: true}
	for _, c := range []struct {
		asked    string
		services [service.Count]bool
		want     policy.Settings
		lowered  [2]bool
	}{
		{"", [...]bool{true, true, false}, defaults, [...]bool{true, false}},
		{supporting(service.MCVideo), [...]bool{false, true, false}, defaults, [...]bool{true, false}},
		{
			"<g:protect-media>false</g:protect-media><g:on-network-group-priority>7</g:on-network-group-priority>" +
				"<g:on-network-invite-members>0</g:on-network-invite-members>",
			[...]bool{true, true, false}, policy.Settings{Priority: 7}, [...]bool{true, true},
		},
		{
			supporting(service.MCPTT) + "<g:protect-floor-control-signalling>true</g:protect-floor-control-signalling>",
			[...]bool{true, false, false},
			policy.Settings{Priority: 200, ProtectMedia: true, ProtectControl: true, Prearranged: true},
			[...]bool{false, false},
		},
	} {
		f.form("tmp", c.asked, "secret", "urgent").Want(200)
		got := f.group("tmp")
		if got.Services != c.services || got.Settings[slices.Index(c.services[:], true)] != c.want {
			t.Errorf("%q gave %v with %+v", c.asked, got.Services, got.Settings)
		}
		c.want.Prearranged = false
		for i, name := range []string{"secret", "urgent"} {
			want := []policy.RegroupMark{{
				Into: groupID("tmp"), Requestor: ident.User(id("alice")),
				Constituents: []ident.Group{groupID("secret"), groupID("urgent")},
				Settings:     c.want, SecurityLowered: c.lowered[i],
			}}
			served := f.admin.Get(byID(name))
			got := f.group(name).Regrouped
			if !reflect.DeepEqual(got, want) || strings.Contains(served.Body, "security-lowered") != c.lowered[i] {
				t.Errorf("%q gave %s the element %+v in\n%s", c.asked, name, got, served.Body)
			}
			f.admin.Put(byID(name), groupType, served.Body).Want(200)
		}
		f.admin.Delete(byID("tmp")).Want(200)
	}
}

func declarations(prefix string, count int) (text string) {
	for i := range count {
		text += fmt.Sprintf(` xmlns:%s%d="urn:x"`, prefix, i)
	}
	return text
}

func TestRegroupRefusals(t *testing.T) {
	f := newFixture(t)
	for name, spec := range map[string]document.GroupSpec{
		"voice": {Services: service.All[:1]}, "data": {Services: service.All[2:]},
		"off": {Services: service.All[:], Disabled: true},
		"a":   {Services: service.All[:]}, "b": {Services: service.All[:]},
		"burning": {Services: service.All[:]}, "lent": {Services: service.All[:]},
	} {
		f.putGroup(name, spec)
	}
	oversized := strings.NewReplacer("<group", "<group"+declarations("p", 122),
		"<list-service", "<list-service"+declarations("q", 127))
	f.admin.Put(byID("crowded"), groupType, oversized.Replace(groupXML("crowded", "", ""))).Want(201)
	f.form("formed", "", "a", "b").Want(200)
	f.admin.Put(byID("users"), groupType, groupXML("users", "", emptyTemporary)).Want(201)
	f.putRegrouper("dan", service.MCData)
	f.FollowStatus(newStatusSource(map[ident.Group]policy.Status{
		groupID("rg"): {IsRegroup: true}, groupID("lent"): {RegroupedInto: groupID("rg")},
		groupID("burning"): inEmergency,
	}))
	before := f.versions()

	for other, reason := range map[string]string{
		"absent": "no group", "formed": "temporary group", "users": "temporary group",
		"a":   "already regrouped into " + id("formed"),
		"off": "disabled", "template": "preconfigured", "rg": "is a regroup at the MC service server",
		"lent":    "already regrouped into " + id("rg"),
		"burning": "emergency state", "crowded": "too many nodes or namespace declarations",
	} {
		f.form("tmp", "", "fire-north", other).Want(403, id(other), reason)
		f.wantLog("refused", id("alice"), id(other), reason)
	}
	f.form("tmp", "", "voice", "data").Want(403, "no MC service in common")
	f.form("tmp", supporting(service.MCPTT, service.MCData), "fire-north", "voice").
		Want(403, id("voice")+" does not have MCData")

	both := []string{"fire-north", "fire-south"}
	request := creation(id("tmp"), "", both...)
	f.as("bob").Do("POST", inTree("bob", "tmp"), gmopType, request).Want(403, "allow-regroup")
	f.as("dan").Do("POST", inTree("dan", "tmp"), gmopType, creation(id("tmp"), supporting(service.MCPTT), both...)).
		Want(403, "allow-regroup")
	f.as("dan").Do("POST", inTree("bob", "tmp"), gmopType, request).Want(403, "its own tree")
	f.as("dan").Do("POST", byID("users"), gmopType, creation(id("users"), "", both...)).Want(403, "its owner")
	f.as("dan").Do("POST", inTree("dan", "x"), gmopType, creation(id("users"), "", both...)).
		Conflict("uniqueness-failure", "taken")
	f.admin.Do("POST", document.GroupAUID+"/global/tmp", gmopType, request).Conflict("no-parent")
	f.admin.Do("POST", byID("other"), gmopType, request).Conflict("constraint-failure", "make them the same")
	f.admin.Do("POST", byID("users"), gmopType, request).Conflict("constraint-failure", "cannot change")
	f.admin.Do("POST", byID("voice"), gmopType, request).Conflict("constraint-failure", "POST to a new name")
	f.admin.Do("POST", byID("tmp"), gmopType, gmop("<group-regroup-creation/>")).Conflict("schema-validation-error")

	many := make([]string, document.MaxConstituents+1)
	for i := range many {
		many[i] = fmt.Sprint("g", i)
	}
	f.form("tmp", "", many...).Conflict("constraint-failure", "not 129")
	f.form("tmp", "", "fire-north").Conflict("constraint-failure", "not 1;")
	f.form("tmp", "", "fire-north", "fire-north").Conflict("constraint-failure", "twice")
	f.form("tmp", "", "fire-north", "tmp").Conflict("constraint-failure", "its own constituent")
	for more, reason := range map[string]string{
		"<list>" + entry("bob") + "</list>": "empty its", regrouped("alice"): "cannot be regrouped",
		emptyTemporary: "a second", supporting(): "",
	} {
		f.form("tmp", more, both...).Want(409, reason)
	}
	f.form("voice", "", both...).Conflict("uniqueness-failure", "taken")
	f.form("rg", "", both...).Conflict("uniqueness-failure", "taken by a regroup")
	f.admin.Put(byID("rg"), groupType, groupXML("rg", "", "")).Conflict("uniqueness-failure", "taken by a regroup")
	if f.restart(); !maps.Equal(f.versions(), before) {
		t.Error("a refusal changed a document")
	}
}

func TestASettingAllowsARegroupInEmergency(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.RegroupInEmergency = true })
	f.FollowStatus(newStatusSource(map[ident.Group]policy.Status{groupID("fire-north"): inEmergency}))
	f.form("tmp", "", "fire-north", "fire-south").Want(200)
}

func TestATemporaryGroupIsOfferedAnID(t *testing.T) {
	f := newFixture(t)
	post := func(uri string) xcaptest.Response {
		return f.as("alice").Do("POST", inTree("gms", "tmp"), gmopType, creation(uri, "", "fire-north", "fire-south"))
	}
	_, offered, _ := strings.Cut(post("").Conflict("uniqueness-failure").Body, "<alt-value>")
	offered, _, _ = strings.Cut(offered, "<")
	post(offered).Want(200)
	f.as("bob").Get(byID("fire-south")).Want(200, `temporary-MCPTT-group-ID="`+offered)
}

func TestRegroupIntoAGroupCreatedBeforehand(t *testing.T) {
	f := newFixture(t)
	alice, home := f.as("alice"), inTree("alice", "spare.xml")
	earlier := groupXML("tmp", "", "<v:colour>red</v:colour><g:owner>Brigade</g:owner>"+
		"<g:on-network-group-priority>9</g:on-network-group-priority>"+
		emptyTemporary+ruleset(listRule("kept", only("alice"))))
	request := creation(id("tmp"), "<display-name>Both</display-name><g:owner>Control</g:owner>",
		"fire-north", "fire-south")
	for _, target := range []string{home, byID("tmp"), inTree("alice", "new.xml")} {
		alice.Put(home, groupType, earlier).Want(201)
		alice.Put(xcaptest.Node(home, entrySel("bob")), el, entry("bob")).Want(201)
		alice.Do("POST", target, gmopType, request).Want(409)
		alice.Put(home, groupType, earlier).Want(200)

		alice.Do("POST", target, gmopType, request).Want(200)
		body := alice.Get(home).Want(200, "<v:colour>red", "Both", "Control", `id="kept"`).Body
		if g := f.group("tmp"); strings.Contains(body, "Brigade") || g.Services != access.AllServices ||
			g.Settings[service.MCPTT] != (policy.Settings{}) || len(g.Constituents) != 2 {
			t.Errorf("%+v from\n%s", g, body)
		}
		alice.Delete(home).Want(200)
		alice.Get(byID("tmp")).Want(404)
		testenv.Validate(t, "xcap/group.xsd", []byte(body))
	}
}

func TestEditsDuringARegroup(t *testing.T) {
	f := newFixture(t)
	north := byID("fire-north")
	add := func() { f.admin.Put(xcaptest.Node(north, entrySel("dan")), el, entry("dan")).Want(201) }
	plain := f.admin.Get(north).Body
	add()
	edited := f.admin.Get(north).Body
	f.admin.Put(north, groupType, plain).Want(200)

	f.form("tmp", "", "fire-north", "fire-south").Want(200)
	constituent, element := f.admin.Get(north).Body, f.admin.Get(xcaptest.Node(north, regroupedSel)).Body
	const end = "</mcpttgi:on-network-regrouped>"
	for _, forged := range []string{
		plain, strings.Replace(constituent, element, element+element, 1),
		strings.ReplaceAll(constituent, id("tmp"), id("other")),
		strings.Replace(constituent, "priority>0<", "priority>9<", 1),
		strings.Replace(constituent, end,
			`<security-lowered xmlns="`+document.ExtensionNS+`">true</security-lowered>`+end, 1),
	} {
		f.admin.Put(north, groupType, forged).Conflict("constraint-failure", "only a regroup")
	}
	f.admin.Delete(xcaptest.Node(north, regroupedSel)).Conflict("constraint-failure", "only a regroup")
	f.admin.Delete(north).Conflict("cannot-delete")
	f.admin.Put(north, groupType, strings.ReplaceAll(constituent, "icsi.mcvideo", "icsi.other")).
		Conflict("constraint-failure", "needs MCVideo")

	temporary := f.admin.Get(byID("tmp")).Body
	change := func(from, to string) xcaptest.Response {
		return f.admin.Put(byID("tmp"), groupType, strings.Replace(temporary, from, to, 1))
	}
	change(">0<", ">9<").Conflict("constraint-failure", "are fixed")
	change("icsi.mcvideo", "icsi.mcptt").Conflict("constraint-failure", "are fixed")
	change(id("fire-south"), id("template")).Conflict("constraint-failure", "only a regroup")
	change(id("tmp")+`">`, id("tmp")+`"><list>`+entry("eve")+"</list>").
		Conflict("constraint-failure", "members of its constituents")
	change(id("tmp")+`">`, id("tmp")+`"><display-name>New</display-name>`).Want(200)

	add()
	f.putRegrouper("fay", service.MCPTT)
	f.as("bob").Delete(byID("tmp")).Want(403, "allow-regroup")
	f.as("fay").Put(byID("tmp"), groupType, temporary).Want(403, "its owner")
	f.as("fay").Delete(xcaptest.Node(byID("tmp"), "group/list-service/display-name")).Want(403, "its owner")
	f.as("fay").With("If-Match", `"stale"`).Delete(byID("tmp")).Want(412)
	f.as("fay").Delete(byID("tmp")).Want(200)
	f.admin.Get(north).Is(edited)
	f.wantLog("torn down", id("fay"), id("tmp"))
}

func TestMembersOfConstituentsFollowTheRegroup(t *testing.T) {
	f := newFixture(t)
	f.admin.Put(byID("g"), groupType, groupXML("g", entry("dan")+entry("mia"), "")).Want(201)
	keys := keysAUID + "/global/byGroupID/" + id("tmp")
	dan := f.watch("dan", xcap.NoPatching, document.GroupAUID+"/global/byGroupID/")
	eve := f.watch("eve", xcap.NoPatching, byID("tmp"))
	notified := func(s subscription, full bool, want ...string) {
		t.Helper()
		if got := sels(t, s.Next(full)); !slices.Equal(got, want) {
			t.Errorf("notified of %q, want %q", got, want)
		}
	}
	notified(dan, true, byID("g"))
	notified(eve, true)

	rules := ruleset(listRule("all", ""), listRule("some", only("mia", "carol")))
	f.form("tmp", rules+"<g:owner>"+id("alice")+"</g:owner>", "fire-north", "g").Want(200)
	notified(dan, false, byID("g"), byID("tmp"))
	notified(dan, true, byID("g"), byID("tmp"))
	notified(eve, false)
	f.as("eve").Get(byID("tmp")).Want(403)
	seen := f.as("dan").Get(byID("tmp")).Want(200, id("fire-north")).Body +
		f.as("dan").Get(byID("g")).Want(200, id("tmp")).Body
	for _, name := range []string{"alice", "bob", "carol", "mia"} {
		if strings.Contains(seen, name) {
			t.Errorf("Dan learns of %s from\n%s", name, seen)
		}
	}
	f.admin.Put(keys, groupType, strings.ReplaceAll(keysXML(payload("1", mikeyTo(id("dan")))), "fire-north", "tmp")).
		Want(201)
	f.as("dan").Get(keys).Want(200, mikeyTo(id("dan")))
	f.as("eve").Get(keys).Want(403)

	f.admin.Put(xcaptest.Node(byID("g"), entrySel("eve")), el, entry("eve")).Want(201)
	notified(eve, false, byID("tmp"))
	notified(dan, false, byID("g"))
	f.admin.Delete(xcaptest.Node(byID("g"), entrySel("eve"))).Want(200)
	notified(eve, false, byID("tmp"))
	f.admin.Delete(byID("tmp")).Want(200)
	notified(dan, false, byID("g"), byID("tmp"))
	notified(eve, false)
}

func TestOfRacingRegroupsExactlyOneWins(t *testing.T) {
	f := newFixture(t)
	const racers = 24
	for i := range racers {
		f.putGroup(fmt.Sprint("g", i), groupOfAllServices)
	}
	for range 5 {
		var (
			statuses [racers]int
			all      sync.WaitGroup
		)
		for i := range racers {
			all.Go(func() { statuses[i] = f.form(fmt.Sprint("tmp", i), "", fmt.Sprint("g", i), "fire-north").Status })
		}
		all.Wait()
		winner := slices.Index(statuses[:], 200)
		for i, status := range statuses {
			formed, constituent := f.group(fmt.Sprint("tmp", i)) != nil, len(f.group(fmt.Sprint("g", i)).Regrouped) > 0
			if won := i == winner; formed != won || constituent != won || !won && status != 403 {
				t.Fatalf("racer %d of %v: formed %t, regrouped %t", i, statuses, formed, constituent)
			}
		}
		f.admin.Get(byID("fire-north")).Want(200, id(fmt.Sprint("tmp", winner)))
		f.admin.Delete(byID(fmt.Sprint("tmp", winner))).Want(200)
	}
}

func TestAFailedCommitChangesNoConstituent(t *testing.T) {
	f := newFixture(t)
	for _, step := range []func() xcaptest.Response{
		func() xcaptest.Response { return f.form("tmp", "", "fire-north", "fire-south") },
		func() xcaptest.Response { return f.admin.Delete(byID("tmp")) },
	} {
		before := f.versions()
		f.disk.Fail(errors.New("disk full"))
		step().Want(503)
		shown := f.versions()
		f.disk.Fail(nil)
		if f.restart(); !maps.Equal(shown, before) || !maps.Equal(f.versions(), before) {
			t.Error("a failed commit changed a document")
		}
		step().Want(200)
	}
	f.wantLog("temporary group formed")
}

func TestUserRegroupNeedsItsRightAndKeepsNc6(t *testing.T) {
	f := newFixture(t)
	creator := profile("dan", 1, true)
	creator.Rights = policy.CreateGroups
	f.putProfile(service.MCPTT, creator).Want(201)
	dan, uri := f.as("dan"), inTree("dan", "tmp")
	body := groupXML("tmp", "", emptyTemporary+"<x:max-members>1</x:max-members>")
	grant := func(rights policy.Right) {
		creator.Rights = rights
		f.putProfile(service.MCPTT, creator).Want(200)
	}
	dan.Put(uri, groupType, body).Want(403, "allow-regroup")
	grant(policy.Regroup)
	dan.Put(uri, groupType, body).Want(201)
	dan.Put(xcaptest.Node(uri, entrySel("bob")), el, entry("bob")).Want(201)
	dan.Put(xcaptest.Node(uri, entrySel("carol")), el, entry("carol")).Conflict("constraint-failure", "Nc6 is 1")
	f.as("bob").Get(profile("bob", 1, true).Path(service.MCPTT)).Want(200, id("tmp"))
	grant(policy.CreateGroups)
	dan.Delete(xcaptest.Node(uri, entrySel("bob"))).Want(403, "allow-regroup")
	dan.Delete(uri).Want(403, "allow-regroup")
	f.as("alice").Delete(uri).Want(200)
}

func BenchmarkRegroupOfLargeGroups(b *testing.B) {
	f := newFixture(b)
	spec := groupOfAllServices
	for i := range 10000 {
		spec.Members = append(spec.Members, document.MemberSpec{ID: ident.User(id(fmt.Sprint("u", i)))})
	}
	f.putGroup("a", spec)
	f.putGroup("b", spec)
	for b.Loop() {
		f.form("tmp", "", "a", "b").Want(200)
		f.admin.Delete(byID("tmp")).Want(200)
	}
}
