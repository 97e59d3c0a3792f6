package gms

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/redact"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/test/testenv"
	"mcxd/internal/test/xcaptest"
	"mcxd/internal/xml/xmltree"
	"mcxd/schemas"
	"mcxd/xcap"
)

// secretGroup has Bob without the list right, and names the others in every
// place where a document can name a user.
func secretGroup(others ...string) string {
	var before, after, inEntry, more, rules, ones, excepts, attribute string
	for i, name := range others {
		if i%2 == 0 {
			before += "\n  <!-- " + name + " -->\n  " + entry(name)
		} else {
			after += "\n\n  <?member " + name + "?>\n  " + entry(name)
		}
		inEntry += `<v:supervisor>` + id(name) + `</v:supervisor>`
		ones += `<cp:one id="` + id(name) + `"/>`
		excepts += `<cp:except id="` + id(name) + `"/>`
		rules += listRule("for-"+name, only(name)) + listRule("vendor-"+name, `<v:buddy of="`+id(name)+`"/>`)
		more += "\n<v:roster><v:person><v:name>" + name + "</v:name>" +
			"<v:id>SIP:" + name + "%40mcx.example</v:id></v:person></v:roster>" +
			"\n<v:note>ask " + name + "@mcx.example first</v:note>" +
			`<v:phone>tel:+49` + fmt.Sprint(i) + `</v:phone>` +
			`<x:retrievers><x:retriever uri="` + id(name) + `"/></x:retrievers>`
		attribute = ` v:by="` + id(name) + `"`
	}
	requestor := "bob"
	if len(others) > 0 {
		requestor = others[0]
		more += "<g:owner>" + id(requestor) + "</g:owner>"
		anchor := "http://gms.example/xcap-root/resource-lists/users/" + id("alice") + "/" + requestor
		after += `<external anchor="` + anchor + `"/>`
		rules += listRule("outside", `<ocp:external-list><ocp:entry anc="`+anchor+`"/></ocp:external-list>`)
	}
	rules += `<cp:rule id="some"><cp:conditions><cp:identity>` + ones +
		`<cp:one id="` + id("bob") + `"/></cp:identity></cp:conditions></cp:rule>` +
		`<cp:rule id="most"><cp:conditions><cp:identity>` + ones +
		`<cp:many>` + excepts + `</cp:many></cp:identity></cp:conditions></cp:rule>`
	list := before + `<entry uri="` + id("bob") + `"><g:user-priority>7</g:user-priority>` +
		inEntry + "</entry>" + after
	body := groupXML("g", list, ruleset(rules)+more+regrouped(requestor)+
		"<v:colour>red<!-- "+strings.Join(others, " ")+" --> <v:and/> blue</v:colour>")
	return "<!-- " + strings.Join(others, " ") + " -->" +
		strings.Replace(body, `<list-service uri="`+id("g")+`"`, `<list-service uri="`+id("g")+`"`+attribute, 1)
}

// subscription is a watch that the test polls after every step.
type subscription struct{ *xcap.Watch[*access.Caller] }

func (f *fixture) watch(name string, mode xcap.Mode, uris ...string) subscription {
	w := f.xcap.Watch(access.FromIdentity(ident.URI(id(name))), uris, mode, func() {})
	f.t.Cleanup(w.Close)
	return subscription{w}
}

// probe returns the responses to every kind of request that Bob can make.
func probe(f *fixture) (answers []string) {
	bob := f.as("bob")
	uris := []string{byID("g"), inTree("alice", "g")}
	for _, selector := range []string{
		"group", listSel, listSel + "/entry", listSel + "/*",
		listSel + "/entry[1]", listSel + "/entry[2]", listSel + "/*[3]/@uri",
		entrySel("bob"), entrySel("mia"), entrySel("nobody"),
		entrySel("mia") + "/@uri", entrySel("mia") + "/namespace::*",
		entrySel("mia") + "/g:user-priority", entrySel("bob") + "/*[2]",
		listSel + `/entry[2][@uri="` + id("bob") + `"]`, listSel + "/external",
		"group/list-service/cp:ruleset/cp:rule[3]", `group/list-service/cp:ruleset/cp:rule[@id="for-mia"]`,
		`group/list-service/cp:ruleset/*[1]/*/*/*[2]`, "group/list-service/x:retrievers",
		"group/list-service/*[4]", "group/list-service/*[7]",
		`group/list-service/g:on-network-regrouped[@temporary-MCPTT-group-requestor="` + id("mia") + `"]`,
	} {
		uris = append(uris, xcaptest.Node(byID("g"), selector+prefixes))
	}
	for _, uri := range uris {
		for _, r := range []xcaptest.Response{
			bob.Get(uri), bob.Do("HEAD", uri, "", ""),
			bob.With("If-None-Match", "*").Get(uri), bob.With("If-Match", `"x"`).Get(uri),
			bob.Put(uri, el, entry("mia")), bob.Put(uri, groupType, "<"),
			bob.With("If-Match", `"x"`).Delete(uri), bob.Delete(uri),
			bob.Do("POST", uri, gmopType, gmop("<get-excluding-memberlist/>")),
		} {
			answers = append(answers, fmt.Sprintln(uri, r.Status, r.Header, r.Body))
		}
	}
	for _, uri := range []string{
		profile("mia", 1, true).Path(0), keysPath, "resource-lists/users/" + id("mia") + "/index",
	} {
		r := bob.Get(uri)
		answers = append(answers, fmt.Sprintln(uri, r.Status, r.Body))
	}
	uris = slices.DeleteFunc(uris, func(uri string) bool { return strings.Contains(uri, "namespace::") })
	return append(answers, f.watch("bob", xcap.Patching, uris...).Next(true))
}

// Whoever else is in the group, Bob gets the same answers byte for byte.
func TestAMemberLearnsNothingOfTheOthers(t *testing.T) {
	var alone []string
	for _, others := range [][]string{nil, {"mia"}, {"ned", "mia", "ola"}} {
		f := newFixture(t)
		f.storeDirectly(secretGroup(others...))
		for _, name := range others {
			f.putProfile(0, profile(name, 1, true)).Want(201)
			f.as(name).Get(byID("g")).Is(secretGroup(others...))
		}
		answers := probe(f)
		if alone == nil {
			alone = answers
		}
		for i := range answers {
			if answers[i] != alone[i] {
				t.Fatalf("with %v, Bob gets\n%s\nand alone\n%s", others, answers[i], alone[i])
			}
		}
		view := f.as("bob").Get(byID("g")).Want(200, "<g:user-priority>7<", `id="some"`, `id="most"`,
			"<v:colour>red <v:and/> blue</v:colour>",
			">"+id("h")+"<", `temporary-MCPTT-group-ID="`+id("tmp"), "supported-services")
		testenv.Validate(t, "xcap/group.xsd", []byte(view.Body))
	}
}

// FuzzMemberView checks that a member's view of any valid group is valid too,
// and has no other entry.
func FuzzMemberView(f *testing.F) {
	f.Add(secretGroup("mia", "ned"))
	f.Add(readFile(f, filepath.Join(testenv.Root(), "testdata", "documents", "group-full.xml")))
	f.Fuzz(func(t *testing.T, body string) {
		doc, err := xmltree.Parse(body)
		if err != nil || schemas.Validate(doc) != nil {
			return
		}
		group, err := document.ReadGroup(doc, document.Options{})
		if err != nil {
			return
		}
		bob := ident.User(id("bob"))
		text := redact.NewTemplate(doc, memberPolicy{group.ID}).View([]ident.User{bob})
		view, err := xmltree.Parse(text)
		if err == nil {
			err = schemas.Validate(view)
		}
		if err != nil {
			t.Fatalf("%v in\n%s", err, text)
		}
		list := view.Root.Child(document.ListServiceNS, "list-service").Child(document.ListServiceNS, "list")
		for _, e := range list.All(document.ListServiceNS, "entry") {
			if !strings.Contains(strings.ToLower(text[e.Start:e.End]), "bob") {
				t.Errorf("Bob sees another's entry in\n%s", text)
			}
		}
	})
}

func TestChangesToOthersShowOnlyAsAnETag(t *testing.T) {
	f := newFixture(t)
	group := byID("g")
	f.admin.Put(group, groupType, groupXML("g", "\n "+entry("mia")+"\n "+entry("bob")+"\n", "")).Want(201)
	whole := f.watch("bob", xcap.Patching, group)
	nodes := f.watch("bob", xcap.Patching, xcaptest.Node(group, listSel), xcaptest.Node(group, entrySel("ned")),
		xcaptest.Node(group, listSel+"/entry[1]/@uri"))
	whole.Next(true)
	nodes.Next(true)
	for _, step := range []struct{ name, position string }{
		{"ned", "[3]"}, {"ola", "[1]"}, {"mia", ""}, {"ola", ""}, {"pia", "[1]"}, {"ned", ""},
	} {
		var etag string
		uri := xcaptest.Node(group, listSel+"/entry"+step.position+`[@uri="`+id(step.name)+`"]`)
		if step.position != "" {
			etag = f.admin.Put(uri, el, entry(step.name)).Want(201).ETag()
		} else {
			etag = f.admin.Delete(uri).Want(200).ETag()
		}
		if got := whole.Next(false); !strings.Contains(got, `new-etag="`+etag+`"><body-not-changed/></document>`) {
			t.Errorf("Bob is sent\n%s", got)
		}
		if got := nodes.Next(false); got != "" {
			t.Errorf("Bob is sent\n%s", got)
		}
	}
}

func TestPatchesFollowAMembersRights(t *testing.T) {
	f := newFixture(t)
	group, members := byID("g"), entry("mia")+entry("bob")
	f.admin.Put(group, groupType, groupXML("g", members, "")).Want(201)
	s := f.watch("bob", xcap.Patching, group)
	s.Next(true)
	copied := xcaptest.Parse(t, f.as("bob").Get(group).Body)
	for _, step := range []struct{ list, more, hidden string }{
		{entry("ned") + members, "<g:on-network-disabled/>", "ned"},
		{entry("ned") + members, ruleset(listRule("r", only("bob"))), "nobody"},
		{entry("ola") + members, ruleset(listRule("r", only("ola"))), "ola"},
	} {
		f.admin.Put(group, groupType, groupXML("g", step.list, step.more)).Want(200)
		diff := s.Next(false)
		copied.Patch(t, xcaptest.Reports(t, diff)[0])
		want := xcaptest.Parse(t, f.as("bob").Get(group).Body)
		if copied.String() != want.String() || strings.Contains(diff, id(step.hidden)) {
			t.Errorf("the patch\n%s\ngives%v\nwant%v", diff, copied, want)
		}
	}
	last := f.admin.Get(group).ETag()
	f.admin.Delete(xcaptest.Node(group, entrySel("bob"))).Want(200)
	if got := s.Next(false); !strings.Contains(got, `previous-etag="`+last+`"/>`) {
		t.Errorf("on losing access Bob is sent\n%s", got)
	}
	f.wantLog("left out of a NOTIFY", `"user":"`+id("bob"), group, "not a member")
	f.admin.Put(xcaptest.Node(group, entrySel("pia")), el, entry("pia")).Want(201)
	if got := s.Next(false) + s.Next(true); strings.Contains(got, "<document") {
		t.Errorf("without access Bob is sent\n%s", got)
	}
}

func sels(t *testing.T, diff string) (all []string) {
	for _, report := range xcaptest.Reports(t, diff) {
		all = append(all, report.Attr("sel"))
	}
	slices.Sort(all)
	return all
}

func TestCollectionsNameNoOtherUsers(t *testing.T) {
	f := newFixture(t)
	f.admin.Put(inTree("mia", "closed"), groupType, groupXML("closed", entry("mia"), "")).Want(201)
	profiles := "org.3gpp.mcptt.user-profile/"
	s := f.watch("bob", xcap.NoPatching,
		document.GroupAUID+"/", profiles, profiles+"users/"+id("alice")+"/", "org.3gpp.mcptt.ue-config/")
	own := profile("bob", 1, true).Path(0)
	got := sels(t, s.Next(true))
	if want := []string{own, byID("fire-north"), byID("fire-south"), byID("template")}; !slices.Equal(got, want) {
		t.Errorf("Bob is notified of %q, want %q", got, want)
	}
	f.admin.Put(inTree("mia", "closed"), groupType, groupXML("closed", entry("ned"), "")).Want(200)
	f.admin.Put(inTree("mia", "open"), groupType, groupXML("open", entry("mia")+entry("bob"), "")).Want(201)
	if got, want := sels(t, s.Next(false)), []string{own, byID("open")}; !slices.Equal(got, want) {
		t.Errorf("Bob is notified of %q, want %q", got, want)
	}
	got = sels(t, f.watch("mcptt", xcap.NoPatching,
		document.GroupAUID+"/users/"+id("mia")+"/", document.GroupAUID+"/global/byGroup/", profiles).Next(true))
	if len(got) != 2+5+3 || !slices.Contains(got, inTree("mia", "closed")) ||
		!slices.Contains(got, document.GroupAUID+"/global/byGroup/"+id("closed")) {
		t.Errorf("the MC server is notified of %q", got)
	}
}

func TestAnothersTreeAnswersAlikeWhateverItHolds(t *testing.T) {
	f := newFixture(t)
	uri := inTree("alice", "doc")
	ask := func() (answers string) {
		for _, name := range []string{"bob", "eve"} {
			c := f.as(name)
			for _, r := range []xcaptest.Response{
				c.Get(uri), c.Get(xcaptest.Node(uri, "group")), c.Put(uri, groupType, "<"), c.Delete(uri),
				c.Do("POST", uri, gmopType, gmop("<get-excluding-memberlist/>")),
			} {
				answers += fmt.Sprintln(r.Status, r.Header, r.Body)
			}
			answers += f.watch(name, xcap.NoPatching, uri, inTree("alice", "")).Next(true)
		}
		return answers
	}
	absent := ask()
	for _, body := range []string{groupXML("g", entry("bob"), ""), groupXML("g", "", emptyTemporary)} {
		f.as("alice").Put(uri, groupType, body).Want(201)
		if got := ask(); got != absent {
			t.Errorf("with a document there, the answers are\n%s\nand without\n%s", got, absent)
		}
		f.as("alice").Delete(uri).Want(200)
	}
	f.admin.Put(inTree("gms", "doc"), groupType, groupXML("secret", entry("bob"), "")).Want(201)
	f.as("bob").Get(inTree("gms", "doc")).Want(200)
	eve, shared := f.as("eve"), inTree("gms", "doc")
	if strings.Contains(eve.Get(shared).Want(403).Body+eve.Delete(shared).Want(403).Body, "secret") {
		t.Error("a refusal names the group")
	}
}

func TestAMemberSeesWordsThatAreNoIDs(t *testing.T) {
	f := newFixture(t)
	const name, owner = "<display-name>ops@night.example</display-name>", "<g:owner>Ops@Night.</g:owner>"
	body := groupXML("g", entry("bob"), owner+"<v:boss>sip:mia@host</v:boss>")
	f.admin.Put(byID("g"), groupType, strings.Replace(body, "<list>", name+"<list>", 1)).Want(201)
	if view := f.as("bob").Get(byID("g")).Want(200, name, owner).Body; strings.Contains(view, "mia") {
		t.Errorf("Bob sees\n%s", view)
	}
}

func TestAViewFollowsTheClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		after := func(d time.Duration) string { return time.Now().Add(d).UTC().Format(time.RFC3339) }
		period := "<cp:validity><cp:from>" + after(time.Minute) + "</cp:from><cp:until>" +
			after(2*time.Minute) + "</cp:until></cp:validity>"
		rules := ruleset(listRule("r", only("bob", "eve")+period))
		f.admin.Put(byID("g"), groupType, groupXML("g", entry("bob")+entry("mia"), rules)).Want(201)
		var woken atomic.Int32
		follow := func(name string, uris ...string) subscription {
			w := f.xcap.Watch(access.FromIdentity(ident.URI(id(name))), uris, xcap.Patching, func() { woken.Add(1) })
			t.Cleanup(w.Close)
			w.Next(true)
			return subscription{w}
		}
		whole, list := follow("bob", byID("g")), follow("bob", xcaptest.Node(byID("g"), listSel))
		nonMember := follow("eve", document.GroupAUID+"/global/")
		bob := f.as("bob")
		served := bob.Get(byID("g"))
		copied := xcaptest.Parse(t, served.Body)
		for _, granted := range []bool{true, false} {
			time.Sleep(time.Minute)
			if synctest.Wait(); woken.Swap(0) != 3 {
				t.Fatal("not every subscriber was woken")
			}
			served = bob.With("If-None-Match", served.ETag()).Get(byID("g")).Want(200)
			report := xcaptest.Reports(t, whole.Next(false))[0]
			copied.Patch(t, report)
			if report.Attr("new-etag") != served.ETag() || copied.String() != xcaptest.Parse(t, served.Body).String() {
				t.Errorf("Bob is sent %v, and gets %s\n%s", report, served.ETag(), served.Body)
			}
			if members, notified := list.Next(false), nonMember.Next(false); members == "" || notified == "" ||
				strings.Contains(members, "mia") != granted || strings.Contains(notified, "new-etag") != granted {
				t.Errorf("Bob is sent\n%s\nand Eve\n%s", members, notified)
			}
		}
	})
}
