package gms

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/test/testenv"
	"mcxd/internal/test/xcaptest"
	"mcxd/xcap"
)

func TestProfileAccess(t *testing.T) {
	f := newFixture(t)
	for _, svc := range service.All {
		spec := profile("dan", 1, true)
		uri, mediaType, body := spec.Path(svc), svc.Names().ProfileType, spec.XML(svc)
		f.as("dan").Put(uri, mediaType, body).Want(403, "admin")
		f.as("alice").Get(uri).Want(403)
		f.as("dan").Get(uri).Want(404)
		etag := f.putProfile(svc, spec).Want(201).ETag()
		for _, name := range []string{"dan", "mcptt"} {
			if got := f.as(name).Get(uri).Is(body).ETag(); got != etag {
				t.Errorf("%s gets the ETag %s, want %s", name, got, etag)
			}
			f.as(name).Put(xcaptest.Node(uri, "*/Status"), el, "<Status>false</Status>").Want(403)
			f.as(name).Delete(uri).Want(403)
		}
		f.as("alice").Get(uri).Want(403)
		f.admin.Put(profile("eve", 1, true).Path(svc), mediaType, body).
			Conflict("constraint-failure", `phrase="Wrong User Profile URI"`)
		f.admin.Put(uri+".copy", mediaType, body).Conflict("uniqueness-failure", "user-profile-index")
		f.admin.Put(svc.Names().ProfileAUID+"/global/index", mediaType, body).Conflict("no-parent")
		f.admin.Put(uri, mediaType, spec.XML((svc+1)%service.Count)).Conflict("schema-validation-error")
	}
}

func TestServedProfileListsTheGroups(t *testing.T) {
	f := newFixture(t)
	bob, uri := f.as("bob"), profile("bob", 1, true).Path(service.MCPTT)
	s := f.watch("bob", xcap.Aggregate,
		"org.3gpp.mcptt.user-profile/users/"+id("bob")+"/", profile("bob", 1, true).Path(service.MCData))
	s.Next(true)
	copied := xcaptest.Parse(t, bob.Get(uri).Want(200, id("fire-north"), id("template")).Body)
	for _, step := range []struct {
		change   func() xcaptest.Response
		notified bool
	}{
		{func() xcaptest.Response { return f.admin.Put(byID("g"), groupType, groupXML("g", entry("bob"), "")) }, true},
		{func() xcaptest.Response {
			return f.admin.Put(xcaptest.Node(byID("g"), entrySel("mia")), el, entry("mia"))
		}, false},
		{func() xcaptest.Response {
			return f.admin.Put(xcaptest.Node(byID("g"), "group/list-service/display-name"), el, "<display-name/>").
				Conflict("schema-validation-error")
		}, false},
		{func() xcaptest.Response {
			named := strings.Replace(groupXML("g", entry("bob"), ""),
				"<list>", "<display-name>A &amp; B</display-name><list>", 1)
			return f.admin.Put(byID("g"), groupType, named)
		}, true},
		{func() xcaptest.Response {
			edit := f.admin.With("If-Match", bob.Get(uri).ETag()).
				Put(xcaptest.Node(uri, "*/Status"), el, "<Status>false</Status>").Want(200)
			f.admin.With("If-None-Match", edit.ETag()).Get(uri).Want(304)
			return edit
		}, true},
		{func() xcaptest.Response { return f.admin.Delete(byID("g")) }, true},
	} {
		step.change()
		reports, served := xcaptest.Reports(t, s.Next(false)), bob.Get(uri)
		if (len(reports) == 1) != step.notified {
			t.Fatalf("Bob is sent %v", reports)
		}
		for _, report := range reports {
			copied.Patch(t, report)
			if report.Attr("new-etag") != served.ETag() || report.Attr("sel") != uri {
				t.Errorf("Bob is sent %v, and gets the ETag %s", report, served.ETag())
			}
		}
		if copied.String() != xcaptest.Parse(t, served.Body).String() {
			t.Errorf("patching gave%v\nbut served is\n%s", copied, served.Body)
		}
	}
	if strings.Contains(bob.Get(uri).Body, id("g")) {
		t.Error("the profile lists a deleted group")
	}
	for _, svc := range service.All {
		served := bob.Get(profile("bob", 1, true).Path(svc)).Want(200, id("fire-south"))
		testenv.Validate(t, "xcap/user-profile.xsd", []byte(served.Body))
	}
}

func (f *fixture) storedProfile(svc service.ID, name string) (body string) {
	f.config.Store.View(func(r store.Reader) {
		_, doc := f.cms.Profiles(svc).StoredDefault(r, ident.User(id(name)))
		body = doc.Body
	})
	return body
}

func TestEditsAmongTheDerivedGroups(t *testing.T) {
	f := newFixture(t)
	uri, original := profile("bob", 1, true).Path(service.MCPTT), f.storedProfile(service.MCPTT, "bob")
	in := func(rest string) string { return xcaptest.Node(uri, "*/OnNetwork/MCPTTGroupInfo"+rest) }
	const partners = `<entry index="1"><uri-entry>sip:ems@partner.example</uri-entry></entry>`
	derived := f.admin.Get(in("/entry[1]")).Want(200, `derived="true"`).Body
	f.admin.Delete(in("/entry[4]")).Want(404)
	for _, selector := range []string{`/entry[@index="1"]`, "/entry[4]"} {
		f.admin.Put(in(selector), el, partners).Want(201)
		f.admin.Get(in(selector)).Is(partners)
		f.admin.Get(in("/entry[1]")).Is(derived)
		stored := f.storedProfile(service.MCPTT, "bob")
		if !strings.Contains(stored, partners) || strings.Contains(stored, "fire-") {
			t.Errorf("stored is\n%s", stored)
		}
		for _, rest := range []string{
			"", "/entry[1]", `/entry[@index="1001"]`, "/entry[3]/display-name", "/entry[1]/@index",
		} {
			f.admin.Delete(in(rest)).Conflict("cannot-delete")
		}
		f.admin.Put(in("/entry"), el, partners).Conflict("cannot-insert")
		f.admin.Put(in("/entry[1]"), el, partners).Conflict("cannot-insert", "derived")
		f.admin.Put(in("/entry[1]/display-name"), el, "<display-name>x</display-name>").
			Conflict("cannot-insert", "derived")
		f.admin.Put(in(""), el, "<MCPTTGroupInfo>"+partners+"</MCPTTGroupInfo>").Conflict("cannot-insert", "derived")
		f.admin.Put(in(""), el, f.admin.Get(in("")).Body).Want(200)
		if got := f.storedProfile(service.MCPTT, "bob"); got != stored {
			t.Errorf("what changes nothing stored\n%s", got)
		}
		f.admin.Delete(in(selector)).Want(200)
	}
	if got := f.storedProfile(service.MCPTT, "bob"); got != original {
		t.Errorf("in the end stored is\n%s", got)
	}
}

func TestAServedProfileIsStoredWithoutItsDerivedGroups(t *testing.T) {
	f := newFixture(t)
	for _, svc := range service.All {
		f.putGroup("g", document.GroupSpec{
			Services: service.All[:], Members: []document.MemberSpec{{ID: ident.User(id("bob"))}},
		})
		uri, original := profile("bob", 1, true).Path(svc), f.storedProfile(svc, "bob")
		served := f.admin.Get(uri).Want(200, id("g")).Body
		if warning := f.admin.Put(uri, svc.Names().ProfileType, served).Want(200).Header.Get("Warning"); warning != "" {
			t.Error(warning)
		}
		f.admin.Get(uri).Is(served)
		f.admin.Delete(byID("g")).Want(200)
		warning := f.admin.Put(uri, svc.Names().ProfileType, served).Want(200).Header.Get("Warning")
		if got := f.storedProfile(svc, "bob"); got != original || !strings.Contains(warning, id("g")) {
			t.Errorf("with the warning %q, stored is\n%s", warning, got)
		}
		complete := profile("bob", 1, true)
		complete.Groups = []ident.Group{groupID("template"), groupID("fire-south"), groupID("fire-north")}
		f.putProfile(svc, complete).Want(200)
		f.admin.Get(uri).Is(complete.XML(svc))
	}
}

func TestAGroupRewritesNoProfile(t *testing.T) {
	f := newFixture(t)
	j, before := &journal{source: f}, f.storedProfile(service.MCPTT, "bob")
	f.Subscribe(j)
	f.admin.Put(byID("big"), groupType, bigGroup("big", 10_000, entry("bob"))).Want(201)
	f.as("bob").Get(profile("bob", 1, true).Path(service.MCPTT)).Want(200, id("big"))
	if after := f.storedProfile(service.MCPTT, "bob"); after != before || len(j.lines) != 1 {
		t.Errorf("the changes were %q, and Bob's stored profile is\n%s", j.lines, after)
	}
}

// bigGroup has that many members, u0 and on, and then more entries.
func bigGroup(name string, members int, more string) string {
	var list strings.Builder
	for i := range members {
		fmt.Fprintf(&list, "\n"+`<entry uri="sip:u%d@mcx.example"><g:user-priority>%d</g:user-priority>`+
			`<g:participant-type>responder</g:participant-type></entry>`, i, i%256)
	}
	return groupXML(name, list.String()+more, "")
}

func TestConfigurationDefaults(t *testing.T) {
	f := newFixture(t)
	const (
		initial = "org.3gpp.mcptt.ue-init-config/users/sip:ue-1/ue-1"
		device  = "org.3gpp.mcptt.ue-config/users/ue-1/"
		mcptt   = "org.3gpp.mcptt.service-config/global/service-config.xml"
	)
	for _, svc := range service.All {
		f.admin.Delete(document.ServiceSpec{}.Path(svc)).Want(200) // the demo's
	}
	bob, initialType := f.as("bob"), document.InitialConfigUsage().MIME
	body := f.unauthenticated().Get(initial).
		Want(200, "http://gms.example/xcap-root", "<integrity-protection-enabled>false").Body
	f.unauthenticated().Put(initial, initialType, body).Want(403)
	f.unauthenticated().Get(mcptt).Want(403)
	bob.Put(initial, initialType, body).Want(403)
	bob.Get("org.3gpp.mcptt.ue-config/users/" + id("bob") + "/ue-1").Want(200)
	bob.Get("org.3gpp.mcptt.ue-config/users/" + id("alice") + "/ue-1").Want(403)
	bob.Get("org.3gpp.mcdata.service-config/global/brigade/service-config.xml").Want(200)
	bob.Get("org.3gpp.mcvideo.service-config/global/other.xml").Want(404)

	s := f.watch("bob", xcap.NoPatching, device, mcptt, "org.3gpp.mcvideo.service-config/global/", initial)
	want := []string{mcptt, device + "ue-1", initial, "org.3gpp.mcvideo.service-config/global/service-config.xml"}
	if got := sels(t, s.Next(true)); !slices.Equal(got, want) {
		t.Errorf("Bob is notified of %q, want %q", got, want)
	}
	for _, uri := range want {
		served := bob.Get(uri).Want(200)
		f.admin.Delete(uri).Conflict("cannot-delete", "default")
		f.admin.Put(uri+"/below", served.Header.Get("Content-Type"), served.Body).Want(409)
		f.admin.Put(uri, served.Header.Get("Content-Type"), served.Body+"<!-- ours -->").Want(200)
		bob.Get(uri).Is(served.Body + "<!-- ours -->")
		f.admin.Delete(uri).Want(200)
		bob.Get(uri).Is(served.Body)
	}
	f.admin.Put(xcaptest.Node(initial, "*/name"), el, "<name>Brigade</name>").Want(200)
	f.unauthenticated().Get(initial).Want(200, "Brigade")
	if got := sels(t, s.Next(false)); !slices.Equal(got, []string{initial}) {
		t.Errorf("Bob is notified of %q", got)
	}
	caps := bob.Get("xcap-caps/global/index").Want(200,
		document.GroupAUID, "resource-lists", keysAUID, "org.3gpp.mcdata.user-profile", document.GroupInfoNS)
	testenv.Validate(t, "xcap/xcap-caps.xsd", []byte(caps.Body))
	testenv.Validate(t, "xcap/ue-init-config.xsd", []byte(body))
}

func TestTheInitialConfigurationKeepsAClientOnHTTPS(t *testing.T) {
	const initial, secure = "org.3gpp.mcptt.ue-init-config/users/ue-1/ue-1", "https://gms.example:8443/xcap-root"
	f := newFixture(t, func(c *Config) { c.SecureRoot = secure })
	device := f.unauthenticated()
	device.Get(initial).Want(200, "<GMS-XCAP-root-URI>http://gms.example/")
	device.Root = secure + "/"
	device.Get(initial).Want(200, "<GMS-XCAP-root-URI>"+secure)
}
