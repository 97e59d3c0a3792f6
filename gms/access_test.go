package gms

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/icholy/digest"

	"mcxd/gms/internal/access"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/test/xcaptest"
	"mcxd/xcap"
)

func TestCredentials(t *testing.T) {
	f := newFixture(t)
	group := byID("fire-north")
	for _, uri := range []string{
		group, byID("absent"), "xcap-caps/global/index", "unknown/", xcaptest.Node(group, "["),
	} {
		f.unauthenticated().Get(uri).Want(403, "no access token")
	}
	f.unauthenticated().With("Authorization", "Basic YTpi").Get(group).Want(403)
	foreign := newFixture(t).admin.Header.Get("Authorization")
	for _, bad := range []string{"Bearer junk", "Bearer", foreign} {
		got := f.unauthenticated().With("Authorization", bad).Delete(group).Want(401).Header.Get("WWW-Authenticate")
		if got != `Bearer error="invalid_token"` {
			t.Errorf("the challenge is %q", got)
		}
	}
	f.unauthenticated().With("X-3GPP-Asserted-Identity", `"`+id("mcptt")+`"`).Get(group).Want(403, "--trust")
	f.as("bob").Delete(group).Want(403)
	f.wantLog(`"user":"`+id("bob"), `"document":"`+group, `"status":403`,
		`"rule":"forbidden","reason":"group `+id("fire-north")+": only its owner")
}

func TestAssertedIdentity(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.Trust = []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32")} })
	asserting := func(header string) xcaptest.Client {
		return f.unauthenticated().With("X-3GPP-Asserted-Identity", header)
	}
	group := byID("fire-north")
	asserting(`"`+id("mcptt")+`", "tel:+1"`).Get(group).Want(200, id("bob"), id("carol"))
	asserting(`"tel:+1", "mailto:a@b", "sip:+1@ims.example", "`+id("mcptt")+`"`).Get(group).Want(200, id("carol"))
	asserting(id("mcptt")).Delete(group).Want(403)
	asserting("<"+id("bob")+">").Get(group).Want(200, id("bob"))
	asserting(id("root")).Get(group).Want(403)
	asserting("bob").Get(group).Want(400, "X-3GPP-Asserted-Identity")
	asserting(id("alice")).With("Authorization", "Bearer junk").Get(group).Want(401)
}

func TestScopes(t *testing.T) {
	f := newFixture(t)
	f.admin.Put(byID("ptt-only"), groupType, groupXML("ptt-only", entry("bob"), "")).Want(201)
	read := func(who *access.Caller, reader xcap.Reader[*access.Caller], at xcap.Path) (err error) {
		f.config.Store.View(func(r store.Reader) { _, err = reader.Read(r, who, at) })
		return err
	}
	bob := *access.FromIdentity("sip:bob@" + domain)
	noGroups, noVideoConfig, videoOnly := bob, bob, bob
	noGroups.Groups, videoOnly.Groups = [3]bool{}, [3]bool{service.MCVideo: true}
	noVideoConfig.Configs[service.MCVideo] = false
	north, video := pathByID(document.GroupAUID, "sip:fire-north@"+domain), f.cms.Profiles(service.MCVideo)
	for want, err := range map[string]error{
		"3gpp:mc:ptt_group_management_service":    read(&noGroups, f.groups, north),
		"3gpp:mc:video_config_management_service": read(&noVideoConfig, video, video.Path(bob.ID(), "any")),
	} {
		if refusal, ok := err.(*xcap.Error); !ok || refusal.Status != 403 || //nolint:errorlint // Read wraps nothing
			!strings.Contains(refusal.Header.Get("WWW-Authenticate"), `error="insufficient_scope", scope="`+want) {
			t.Errorf("without %s: %v", want, err)
		}
	}
	if err := read(&videoOnly, f.groups, north); err != nil {
		t.Error(err)
	}
	if read(&videoOnly, f.groups, pathByID(document.GroupAUID, "sip:ptt-only@"+domain)) == nil {
		t.Error("the MCVideo scope opened an MCPTT group")
	}
}

func TestDigest(t *testing.T) {
	f := newFixture(t, func(c *Config) {
		c.Digest = &Digest{
			map[ident.URI]string{ident.URI(id("bob")): "secret", ident.URI(id("root")): "secret"},
			[]string{"SHA-256", "MD5"},
		}
	})
	answer := func(method, uri, user, password string) xcaptest.Client {
		offer, err := digest.FindChallenge(f.unauthenticated().Get(uri).Want(401).Header)
		if err != nil {
			t.Fatal(err)
		}
		credentials, err := digest.Digest(offer, digest.Options{
			Method: method, URI: "/xcap-root/" + uri, Username: user, Password: password, Count: 1,
		})
		if err != nil {
			t.Fatal(err)
		}
		return f.unauthenticated().With("Authorization", credentials.String())
	}
	group := byID("fire-north")
	for _, name := range []string{"bob", "bob@" + domain, id("bob")} {
		bob := answer("GET", group, name, "secret")
		bob.Get(byID("fire-south")).Want(400, "uri")
		bob.Delete(group).Want(401, "wrong")
		bob.Get(group).Is(f.as("bob").Get(group).Body)
		bob.Get(group).Want(401, "used before")
	}
	answer("PUT", listsPath, "bob", "secret").Put(listsPath, listsType, lists("<list/>")).Want(201)
	answer("GET", group, "bob", "guess").Get(group).Want(401, "wrong")
	answer("GET", group, "carol", "").Get(group).Want(401, "wrong")
	answer("DELETE", group, "root", "secret").Delete(group).Want(403)
	f.unauthenticated().Get("org.3gpp.mcptt.ue-init-config/users/ue-1/ue-1").Want(200)
}
