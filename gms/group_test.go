package gms

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"mcxd/gms/internal/docstore"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/test/testenv"
	"mcxd/internal/test/xcaptest"
	"mcxd/internal/xml/xmltree"
)

func TestOneDocumentHasManyURIs(t *testing.T) {
	f := newFixture(t)
	alice := f.as("alice")
	body := "\uFEFF" + strings.ReplaceAll(groupXML("a/b", entry("bob")+"<!-- c -->", ""), "\n", "\r\n")
	etag := alice.Put(inTree("alice", "doc.xml"), groupType, body).Want(201).ETag()
	uris := []string{
		inTree("alice", "doc.xml"), byID("a%2Fb"),
		document.GroupAUID + "/users/sip%3Aalice%40MCX.example/doc.xml",
		document.GroupAUID + "/global/byGroup/SIP%3Aa%2Fb%40mcx.example",
	}
	for _, uri := range uris {
		if got := alice.Get(uri).Is(body); got.ETag() != etag || got.Header.Get("Content-Type") != groupType {
			t.Errorf("%s: headers %v", uri, got.Header)
		}
	}
	alice.Put(xcaptest.Node(uris[1], entrySel("carol")), el, entry("carol")).Want(201)
	alice.Get(uris[0]).Is(strings.Replace(body, entry("bob"), entry("bob")+entry("carol"), 1))
	alice.Delete(uris[3]).Want(200)
	for _, uri := range uris {
		alice.Get(uri).Want(404)
	}
	alice.Put(byID("a%20b"), groupType, groupXML("a%20b", "", "")).Want(201)
	alice.Get(byID("a%2520b")).Want(200)
	alice.Put(byID("direct"), groupType, groupXML("direct", "", "")).Want(201)
	alice.Get(inTree("alice", id("direct"))).Want(200)
}

// Edits through two URIs do not queue behind each other, so some lose the race.
func TestEditsThroughBothURIsAreAllKept(t *testing.T) {
	f := newFixture(t)
	f.admin.Put(inTree("alice", "g"), groupType, groupXML("g", "", "")).Want(201)
	var (
		writers sync.WaitGroup
		stored  atomic.Int32
	)
	for i := range 24 {
		uri, name := []string{byID("g"), inTree("alice", "g")}[i%2], fmt.Sprint("u", i)
		writers.Go(func() {
			f.admin.Put(xcaptest.Node(uri, entrySel(name)), el, entry(name)).Want(201)
			stored.Add(1)
		})
	}
	writers.Wait()
	if got := strings.Count(f.admin.Get(byID("g")).Body, "<entry"); got != int(stored.Load()) {
		t.Errorf("%d of %d entries are left", got, stored.Load())
	}
}

func TestWhoMayCreateAndChange(t *testing.T) {
	f := newFixture(t)
	maker := profile("dan", 1, true)
	maker.Rights = policy.CreateGroups
	f.putProfile(service.MCPTT, maker).Want(201)
	body := groupXML("g", entry("bob"), ruleset(listRule("all", "")))
	f.as("bob").Put(inTree("bob", "g"), groupType, body).Want(403, "allow-create-groups")
	f.as("mcptt").Put(byID("g"), groupType, body).Want(403)
	f.as("dan").Put(inTree("bob", "g"), groupType, body).Want(403, "its own tree")
	f.as("dan").Put(inTree("gms", "g"), groupType, body).Want(201)
	for _, name := range []string{"alice", "bob", "mcptt", "nobody"} {
		f.as(name).Put(inTree("gms", "g"), groupType, body).Want(403, "owner")
		f.as(name).Delete(byID("g")).Want(403, "owner")
	}
	f.admin.Put(byID("g"), groupType, body).Want(200)
	f.as("dan").Put(byID("g"), groupType, body).Want(200)

	f.admin.Put(inTree("bob", "given"), groupType, groupXML("given", "", "")).Want(201)
	f.as("root").Get(byID("given")).Want(403)
	f.as("bob").Delete(byID("given")).Want(200)

	maker.Disabled = true
	f.putProfile(service.MCPTT, maker).Want(200)
	f.as("dan").Put(byID("h"), groupType, groupXML("h", "", "")).Want(403)
}

func TestWhoSeesTheMembers(t *testing.T) {
	f := newFixture(t)
	period := func(from, until string) string {
		return "<cp:validity><cp:from>" + from + "-01-01T00:00:00Z</cp:from>" +
			"<cp:until>" + until + "-01-01T00:00:00Z</cp:until></cp:validity>"
	}
	const retriever = `<x:retrievers><x:retriever uri="sip:eve@mcx.example"/></x:retrievers>`
	// Bob and Carol are members, and Eve is not.
	for more, want := range map[string][3]visibility{
		"":                         {ownEntryOnly, ownEntryOnly, notVisible},
		ruleset(listRule("r", "")): {wholeDocument, wholeDocument, notVisible},
		ruleset(listRule("r", "<is-list-member/>")): {wholeDocument, wholeDocument, notVisible},
		ruleset(listRule("r", only("bob", "eve"))):  {wholeDocument, ownEntryOnly, wholeDocument},
		retriever: {
			ownEntryOnly, ownEntryOnly, ownEntryOnly,
		},
		ruleset(listRule("r", "")) + retriever: {
			wholeDocument, wholeDocument, wholeDocument,
		},
		ruleset(listRule("r", period("2000", "2001"))): {
			ownEntryOnly, ownEntryOnly, notVisible,
		},
		ruleset(listRule("r", only("bob")+period("2000", "2999"))): {
			wholeDocument, ownEntryOnly, notVisible,
		},
		ruleset(listRule("r", only("eve")+period("2000", "2001")), listRule("s", "")): {
			wholeDocument, wholeDocument, notVisible,
		},
		ruleset(listRule("r", `<cp:identity><cp:many><cp:except id="`+id("bob")+`"/></cp:many></cp:identity>`)): {
			ownEntryOnly, wholeDocument, notVisible,
		},
	} {
		body := groupXML("g", entry("bob")+entry("carol")+entry("zoe"), more)
		if status := f.admin.Put(byID("g"), groupType, body).Status; status > 201 {
			t.Fatalf("%s: status %d", more, status)
		}
		f.as("mcptt").Get(byID("g")).Is(body)
		for i, name := range []string{"bob", "carol", "eve"} {
			got := notVisible
			if response := f.as(name).Get(byID("g")); response.Body == body {
				got = wholeDocument
			} else if response.Status != 403 && !strings.Contains(response.Want(200).Body, "zoe") {
				got = ownEntryOnly
			}
			listed := sels(t, f.watch(name, "", document.GroupAUID+"/global/").Next(true))
			if slices.Contains(listed, byID("g")) == (got == notVisible) {
				t.Errorf("%s has the visibility %d, and is notified of %q", name, got, listed)
			}
			if got != want[i] {
				t.Errorf("%s has the visibility %d, want %d, with %s", name, got, want[i], more)
			}
		}
	}
}

func TestGroupIDsAreAllocatedByRefusal(t *testing.T) {
	f := newFixture(t)
	alice := f.as("alice")
	for i, proposed := range []string{
		"", "not a URI", id("fire-north"), "sip:fire-north@MCX.example", "sip:g@partner.example",
	} {
		uri, template := inTree("alice", fmt.Sprint(i)), groupXML("g", "", "")
		refusal := alice.Put(uri, groupType, strings.Replace(template, id("g"), proposed, 1)).
			Conflict("uniqueness-failure", `<exists field="group/list-service/@uri">`)
		_, offer, _ := strings.Cut(refusal.Body, "<alt-value>")
		offer, _, _ = strings.Cut(offer, "<")
		alice.Put(uri, groupType, strings.Replace(template, id("g"), offer, 1)).Want(201)
		if i == 0 {
			testenv.Validate(t, "xcap/xcap-error.xsd", []byte(refusal.Body))
		}
	}
	for _, other := range []string{"tel:+4930123", "sip:g@groups.mcx.example"} {
		alice.Put(inTree("alice", other), groupType, strings.Replace(groupXML("g", "", ""), id("g"), other, 1)).
			Want(201)
	}
}

func TestInvalidGroupsAreRefused(t *testing.T) {
	f := newFixture(t)
	put := func(list, more string) xcaptest.Response {
		return f.admin.Put(byID("g"), groupType, groupXML("g", list, more))
	}
	below := func(name string) string {
		return `<x:subordinate-groups><x:subordinate uri="` + id(name) + `"/></x:subordinate-groups>`
	}
	external := func(owner string) string {
		return `<external anchor="http://gms.example/xcap-root/resource-lists/users/` + id(owner) +
			`/index/~~/resource-lists/list"/>`
	}
	good := groupXML("g", entry("bob"), "<x:max-members>1</x:max-members>")
	f.admin.Put(byID("g"), groupType, good).Want(201)
	f.admin.Put(byID("top"), groupType, groupXML("top", "", below("mid"))).Want(201)
	f.admin.Put(byID("mid"), groupType, groupXML("mid", "", below("g"))).Want(201)
	f.admin.Put(inTree("gms", id("squatted")), groupType, groupXML("other", "", "")).Want(201)
	node := func(selector string) string { return xcaptest.Node(byID("g"), selector+prefixes) }
	refusals := []xcaptest.Response{
		f.admin.Put(byID("g"), groupType, lists("")).Conflict("schema-validation-error", "expected &lt;group"),
		put("\n<entry/>", "").Conflict("schema-validation-error", "line 4", "uri"),
		put(entry("a--b")+entry("a--b"), "").Conflict("constraint-failure", `phrase="Duplicate entry"`, "line 3"),
		put(`<entry uri="bob"/>`, "").Conflict("constraint-failure", `phrase="URI syntax error"`),
		put(external("bob"), "").Conflict("constraint-failure", `phrase="Access denied to list"`),
		put("", below("top")).Conflict("constraint-failure", "cycle"),
		f.admin.Put(byID("g"), groupType, groupXML("h", "", "")).Conflict("constraint-failure", "cannot change"),
		f.admin.Put(byID("h"), groupType, groupXML("i", "", "")).Conflict("constraint-failure", "make them the same"),
		f.admin.Put(byID("squatted"), groupType, groupXML("squatted", "", "")).
			Conflict("constraint-failure", "users tree"),
		f.admin.Put(inTree("alice", "folder/g"), groupType, good).Conflict("no-parent"),
		f.admin.Put(node("group/list-service/@uri"), att, `""`).Conflict("constraint-failure", "cannot change"),
		f.admin.Put(node(entrySel("carol")), el, entry("carol")).Conflict("constraint-failure", "Nc6 is 1"),
		f.admin.Put(node("group/list-service/g:on-network-disabled"), el,
			"<g:on-network-disabled>false</g:on-network-disabled>").
			Conflict("schema-validation-error"),
		f.admin.Delete(node(entrySel("bob") + "/@uri")).Conflict("schema-validation-error"),
		f.admin.Delete(node("group/list-service/*[3]")).Conflict("constraint-failure", "no MC service"),
	}
	f.admin.Get(byID("g")).Is(good)
	if warning := put(external("gms"), "").Want(200).Header.Get("Warning"); !strings.Contains(warning, "not followed") {
		t.Errorf("an external list gave the warning %q", warning)
	}
	for _, refusal := range refusals {
		testenv.Validate(t, "xcap/xcap-error.xsd", []byte(refusal.Body))
	}
}

func TestUnknownNamesAreWarnedAbout(t *testing.T) {
	body := groupXML("g", "", strings.Repeat("<g:on-network-disabeld/>", 15))
	f := newFixture(t)
	warnings := f.admin.Put(byID("g"), groupType, body).Want(201).Header["Warning"]
	if len(warnings) > 11 || !strings.HasPrefix(warnings[0], `299 - "line 3`) ||
		!strings.Contains(warnings[0], "on-network-disabled") {
		t.Errorf("the warnings are %q", warnings)
	}
	f.admin.Get(byID("g")).Is(body)
	f.admin.Put(byID("h"), groupType, groupXML("h", "", "<g:ownr/>")).Want(201)
	f.wantLog(`"level":"warn"`, byID("h"), "ownr")

	strict := newFixture(t, func(c *Config) { c.Strict = true })
	strict.admin.Put(byID("g"), groupType, body).Conflict("constraint-failure", "on-network-disabled", "xcap.strict")
}

const (
	emptyTemporary = "<g:on-network-temporary><g:constituent-MCPTT-group-IDs/></g:on-network-temporary>"
	constituents   = "<g:constituent-MCPTT-group-IDs>" +
		"<g:constituent-MCPTT-group-ID>sip:g@mcx.example</g:constituent-MCPTT-group-ID>" +
		"<g:constituent-MCPTT-group-ID>sip:h@mcx.example</g:constituent-MCPTT-group-ID>" +
		"</g:constituent-MCPTT-group-IDs>"
)

func regrouped(requestor string) string {
	return `<g:on-network-regrouped temporary-MCPTT-group-ID="` + id("tmp") +
		`" temporary-MCPTT-group-requestor="` + id(requestor) + `">` +
		constituents + "</g:on-network-regrouped>"
}

// storeDirectly stores a group without the checks of an XCAP request.
func (f *fixture) storeDirectly(body string) {
	f.t.Helper()
	record := docstore.FromTree(body, func(doc *xmltree.Document) *groupRecord {
		parsed, err := document.ReadGroup(doc, document.Options{})
		if err != nil {
			f.t.Fatal(err)
		}
		record := &groupRecord{XUI: id("alice"), Name: ident.URI(parsed.ID).Name(), ETag: "direct", Body: body}
		record.setParsed(parsed, doc)
		return record
	})
	if err := f.config.Store.Update(func(tx *store.Tx) error {
		f.groups.table.Put(tx, record.policy.ID, record)
		return nil
	}); err != nil {
		f.t.Fatal(err)
	}
}

func TestEmptyTemporaryGroup(t *testing.T) {
	f := newFixture(t)
	regrouper := profile("dan", 1, true)
	regrouper.Rights = policy.Regroup
	f.putProfile(service.MCPTT, regrouper).Want(201)
	dan, uri := f.as("dan"), inTree("dan", "tmp")
	f.as("bob").Put(inTree("bob", "tmp"), groupType, groupXML("tmp", "", emptyTemporary)).Want(403)
	dan.Put(uri, groupType, groupXML("tmp", "", "")).Want(403, "allow-create-groups")
	dan.Put(uri, groupType, groupXML("tmp", entry("bob"), emptyTemporary)).
		Conflict("constraint-failure", "without members")
	dan.Put(uri, groupType, groupXML("tmp", "", emptyTemporary)).Want(201)
	dan.Put(xcaptest.Node(uri, entrySel("bob")), el, entry("bob")).Want(201)
	dan.Delete(xcaptest.Node(uri, "group/list-service/g:on-network-temporary"+prefixes)).
		Conflict("constraint-failure", "only a regroup")
	dan.Delete(uri).Want(200)
}

func TestRegroupElementsAreProtected(t *testing.T) {
	f := newFixture(t)
	f.storeDirectly(groupXML("g", entry("bob"), regrouped("alice")))
	f.admin.Put(byID("empty"), groupType, groupXML("empty", "", emptyTemporary)).Want(201)
	formed := "<g:on-network-temporary>" + constituents + "</g:on-network-temporary>"
	for _, c := range [][2]string{
		{"new", formed}, {"new", regrouped("alice")}, {"empty", formed},
		{"fire-north", emptyTemporary}, {"fire-north", regrouped("alice")}, {"g", ""}, {"g", regrouped("bob")},
	} {
		f.admin.Put(byID(c[0]), groupType, groupXML(c[0], "", c[1])).Conflict("constraint-failure", "only a regroup")
	}
	f.admin.Put(xcaptest.Node(byID("g"), entrySel("carol")), el, entry("carol")).Want(201)
	f.admin.Delete(byID("g")).Conflict("cannot-delete", id("tmp"))
}

func gmop(operation string) string {
	return `<document xmlns="` + gmopNS + `"><request>` + operation + `</request></document>`
}

func TestRetrievalWithoutMembers(t *testing.T) {
	f := newFixture(t)
	group, request := byID("fire-north"), gmop("<get-excluding-memberlist/>")
	etag := f.admin.Get(group).ETag()
	f.as("eve").Do("POST", group, gmopType, request).Want(403)
	f.admin.Do("POST", byID("absent"), gmopType, request).Want(404)
	f.admin.Do("POST", group, groupType, request).Want(415)
	f.admin.Do("POST", group, gmopType, gmop("<other/>")).Want(400, "<other>")
	f.admin.Do("POST", group, gmopType, "<document/>").Want(400)
	for _, name := range []string{"alice", "bob"} {
		got := f.as(name).Do("POST", group, strings.ToLower(gmopType), request).Want(200, "Fire North")
		if strings.Contains(got.Body, "entry") || got.ETag() != etag || got.Header.Get("Content-Type") != groupType {
			t.Errorf("%s got %v\n%s", name, got.Header, got.Body)
		}
		f.as(name).Get(group).Want(200, "<entry")
		testenv.Validate(t, "xcap/group.xsd", []byte(got.Body))
	}
}

func TestSampleDocuments(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.Strict = true })
	full := readFile(t, testenv.Shared(t, "binding/examples/group-full.xml"))
	f.admin.Put(byID("fire-north"), groupType, full).Want(200)
	f.as("alice.video").Get(byID("fire-north")).Is(full)
	view := f.as("bob").Get(byID("fire-north")).
		Want(200, "first responder", "incident-commander", "PolygonArea", `id="members"`).Body
	if strings.Contains(strings.ToLower(view), "alice") {
		t.Errorf("Bob learns of Alice:\n%s", view)
	}
	testenv.Validate(t, "xcap/group.xsd", []byte(view))
}

func TestAnAdminsNameOwnsNothing(t *testing.T) {
	f := newFixture(t)
	f.admin.Put(byID("g"), groupType, groupXML("g", entry("bob"), "")).Want(201)
	f.admin.Do("POST", byID("tmp"), gmopType, creation(id("tmp"), "", "fire-north", "fire-south")).Want(200)
	for _, name := range []string{"g", "tmp"} {
		f.admin.Get(inTree("gms", id(name))).Want(200)
		f.as("root").Get(byID(name)).Want(403)
		f.as("root").Delete(byID(name)).Want(403)
	}
}

func TestGroupsUsersAndServersShareNoID(t *testing.T) {
	f := newFixture(t)
	for _, name := range []string{"mcvideo", "gms", "cms", "kms", "bob"} {
		f.as("alice").Put(byID(name), groupType, groupXML(name, "", "")).Conflict("uniqueness-failure", "<alt-value>")
	}
	f.putProfile(service.MCData, profile("fire-north", 1, true)).Conflict("constraint-failure", "ID of a group")
}

func TestAUserCreatesOnlySoManyGroups(t *testing.T) {
	f := newFixture(t)
	alice := f.as("alice")
	for i := range maxGroupsPerCreator {
		name := fmt.Sprint("g", i)
		alice.Put(inTree([]string{"alice", "gms"}[i%2], name), groupType, groupXML(name, "", "")).Want(201)
	}
	alice.Put(byID("more"), groupType, groupXML("more", "", "")).Conflict("constraint-failure", "1000 groups")
	f.form("tmp", "", "fire-north", "fire-south").Conflict("constraint-failure", "1000 groups")
	alice.Put(byID("g0"), groupType, groupXML("g0", entry("bob"), "")).Want(200)
	f.admin.Put(inTree("alice", "given"), groupType, groupXML("given", "", "")).Want(201)
	alice.Delete(byID("g1")).Want(200)
	alice.Put(byID("more"), groupType, groupXML("more", "", "")).Want(201)
}
