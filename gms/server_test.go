package gms

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/test/xcaptest"
)

const (
	domain = "mcx.example"
	el     = xcaptest.ElementType
	att    = xcaptest.AttributeType
	// prefixes binds in a selector those that groupXML declares.
	prefixes = "?xmlns(g=" + document.GroupInfoNS + ")xmlns(cp=" + commonPolicyNS +
		")xmlns(x=" + document.ExtensionNS + ")"
	listSel = "group/list-service/list"
)

func id(name string) string { return "sip:" + name + "@" + domain }

func byID(name string) string { return document.GroupAUID + "/global/byGroupID/" + id(name) }

func inTree(owner, name string) string {
	return document.GroupAUID + "/users/" + id(owner) + "/" + name
}

func entry(name string) string { return `<entry uri="` + id(name) + `"/>` }

func entrySel(name string) string { return listSel + `/entry[@uri="` + id(name) + `"]` }

// groupXML writes an MCPTT group with that content in its list, and more after it.
func groupXML(name, list, more string) string {
	return `<group xmlns="` + document.ListServiceNS + `" xmlns:g="` + document.GroupInfoNS +
		`" xmlns:cp="` + commonPolicyNS +
		`" xmlns:ocp="` + omaPolicyNS + `" xmlns:x="` + document.ExtensionNS + `" xmlns:v="urn:example:vendor">
<list-service uri="` + id(name) + `">
<list>` + list + `</list>` + more + `
<supported-services xmlns="urn:oma:xml:xdm:extensions"><service enabler="` +
		service.MCPTT.Names().ICSI + `"/></supported-services>
</list-service>
</group>`
}

// listRule grants the member list under those conditions.
func listRule(name, conditions string) string {
	return `<cp:rule id="` + name + `"><cp:conditions>` + conditions + `</cp:conditions><cp:actions>` +
		`<g:on-network-allow-getting-member-list>true</g:on-network-allow-getting-member-list></cp:actions></cp:rule>`
}

func ruleset(rules ...string) string {
	return "<cp:ruleset>" + strings.Join(rules, "") + "</cp:ruleset>"
}

func only(names ...string) (identity string) {
	for _, name := range names {
		identity += `<cp:one id="` + id(name) + `"/>`
	}
	return "<cp:identity>" + identity + "</cp:identity>"
}

// fixture is a GMS with the demo's documents.
type fixture struct {
	*Server
	t     testing.TB
	disk  *store.Memory
	key   *token.Key
	admin xcaptest.Client

	logMu sync.Mutex
	log   bytes.Buffer
}

func (f *fixture) Write(line []byte) (int, error) {
	f.logMu.Lock()
	defer f.logMu.Unlock()
	return f.log.Write(line)
}

func newFixture(t testing.TB, adjust ...func(*Config)) *fixture {
	t.Helper()
	key, err := token.OpenKey(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	f := &fixture{t: t, disk: new(store.Memory), key: key}
	config := Config{
		Verifier: token.NewVerifier(key, nil, zerolog.Nop()), Log: zerolog.New(f),
		System: document.Settings{
			Domain: domain, XCAPRoot: "http://gms.example/xcap-root",
			GMS: ident.URI(id("gms")), CMS: ident.URI(id("cms")),
			PSIs: [service.Count]ident.URI{ident.URI(id("mcptt")), ident.URI(id("mcvideo")), ident.URI(id("mcdata"))},
		},
		Servers: []ident.URI{ident.URI(id("mcptt"))}, KeyServers: []ident.URI{ident.URI(id("kms"))},
		Trust: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")},
	}
	t.Cleanup(config.Verifier.Close)
	for _, change := range adjust {
		change(&config)
	}
	f.start(config)
	return f
}

func (f *fixture) start(config Config) {
	f.t.Helper()
	config.Store = f.disk.Open()
	f.t.Cleanup(func() { config.Store.Close() })
	var err error
	if f.Server, err = New(config); err != nil {
		f.t.Fatal(err)
	}
	if err := f.SeedDemo(); err != nil {
		f.t.Fatal(err)
	}
	f.admin = f.bearer(token.Grant{User: ident.User(id("root")), Admin: true})
}

func (f *fixture) restart() {
	f.config.Store.Close()
	f.start(f.config)
}

func (f *fixture) unauthenticated() xcaptest.Client {
	return xcaptest.Client{T: f.t, Handler: f.XCAP(), Root: "/xcap-root/"}
}

func (f *fixture) token(grant token.Grant) string {
	grant.Lifetime = time.Hour
	raw, err := f.key.Issue(grant)
	if err != nil {
		f.t.Fatal(err)
	}
	return raw
}

func (f *fixture) bearer(grant token.Grant) xcaptest.Client {
	return f.unauthenticated().With("Authorization", "Bearer "+f.token(grant))
}

func (f *fixture) as(name string) xcaptest.Client {
	return f.bearer(token.Grant{User: ident.User(id(name))})
}

// wantLog fails the test unless exactly one line of the log has all the texts.
func (f *fixture) wantLog(texts ...string) {
	f.t.Helper()
	f.logMu.Lock()
	defer f.logMu.Unlock()
	count := 0
	for line := range strings.Lines(f.log.String()) {
		if !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(line, text) }) {
			count++
		}
	}
	if count != 1 {
		f.t.Errorf("%d lines have %q in\n%s", count, texts, &f.log)
	}
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func profile(name string, index int, preselected bool) document.ProfileSpec {
	return document.ProfileSpec{Profile: policy.Profile{
		User: ident.User(id(name)), Index: index, Preselected: preselected,
	}}
}

func (f *fixture) putProfile(svc service.ID, spec document.ProfileSpec) xcaptest.Response {
	return f.admin.Put(spec.Path(svc), svc.Names().ProfileType, spec.XML(svc))
}

// journal is an observer that also notes what the source says inside the transaction.
type journal struct {
	source policy.Source
	lines  []string
}

func (j *journal) GroupChanged(tx *store.Tx, id ident.Group, before, after *policy.Group) {
	j.lines = append(j.lines,
		fmt.Sprint(ident.URI(id).Name(), " ", before != nil, after != nil, j.source.Group(tx, id) == after))
}

func (j *journal) ProfileChanged(tx *store.Tx, svc service.ID, user ident.User, _, after *policy.Profile) {
	index := 0
	if after != nil {
		index = after.Index
	}
	j.lines = append(j.lines,
		fmt.Sprint(svc, " ", ident.URI(user).Name(), " ", index, j.source.Profile(tx, svc, user) == after))
}

func TestObserversRunInsideTheTransaction(t *testing.T) {
	f := newFixture(t)
	j := &journal{source: f}
	f.Subscribe(j)
	f.admin.Put(byID("g"), groupType, groupXML("g", "", "")).Want(201)
	f.admin.Put(xcaptest.Node(byID("g"), entrySel("bob")), el, entry("bob")).Want(201)
	f.admin.Put(byID("g"), groupType, "<group/>").Want(409)
	f.admin.Delete(byID("g")).Want(200)

	// The default profile is the pre-selected one, or else that of the lowest index.
	for _, spec := range []document.ProfileSpec{
		profile("dan", 5, false), profile("dan", 7, false), profile("dan", 2, false), profile("dan", 9, true),
	} {
		f.putProfile(service.MCVideo, spec).Want(201)
	}
	for _, index := range []int{7, 9, 2, 5} {
		f.admin.Delete(profile("dan", index, false).Path(service.MCVideo)).Want(200)
	}
	want := []string{
		"g false true true", "g true true true", "g true false true",
		"mcvideo dan 5 true", "mcvideo dan 2 true", "mcvideo dan 9 true",
		"mcvideo dan 2 true", "mcvideo dan 5 true", "mcvideo dan 0 true",
	}
	if !slices.Equal(j.lines, want) {
		t.Errorf("the observer saw\n%q, want\n%q", j.lines, want)
	}
}

func TestEverythingSurvivesARestart(t *testing.T) {
	f := newFixture(t)
	f.as("alice").Put(inTree("gms", "g.xml"), groupType, groupXML("g", entry("bob")+entry("carol"), "")).Want(201)
	f.admin.Put(listsPath, listsType, lists("<list/>")).Want(201)
	f.admin.Delete(byID("fire-south")).Want(200)
	bobs := profile("bob", 1, true).Path(service.MCPTT)
	before := map[string]xcaptest.Response{}
	for _, uri := range []string{byID("g"), inTree("gms", "g.xml"), bobs, listsPath} {
		before[uri] = f.as("bob").Get(uri).Want(200)
	}
	f.restart()
	for uri, want := range before {
		if got := f.as("bob").Get(uri).Is(want.Body).ETag(); got != want.ETag() {
			t.Errorf("%s: the ETag went from %s to %s", uri, want.ETag(), got)
		}
	}
	f.config.Store.View(func(r store.Reader) {
		for svc, want := range map[service.ID]string{
			service.MCPTT: "fire-north g template ", service.MCData: "fire-north template ",
		} {
			got := ""
			for _, group := range f.GroupsOf(r, svc, ident.User(id("bob"))) {
				got += ident.URI(group.ID).Name() + " "
			}
			if got != want {
				t.Errorf("bob's %s groups are %q, want %q", svc, got, want)
			}
		}
		if !f.Profile(r, service.MCData, ident.User(id("alice"))).Has(policy.Regroup | policy.CreateGroups) {
			t.Error("alice has lost her rights")
		}
	})
	f.as("alice").Delete(byID("g")).Want(200)
}
