package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"testing"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
	"mcxd/internal/test/xcaptest"
)

const (
	noPartners = `<partner-systems xmlns="urn:mcxd:ns:ext:1.0"/>`
	listForAll = `<cp:rule id="all"><cp:actions>` +
		`<mcpttgi:on-network-allow-getting-member-list>true</mcpttgi:on-network-allow-getting-member-list>` +
		`</cp:actions></cp:rule>`
	homeGMS    = "sip:gms@" + harness.Domain
	memberless = `<document xmlns="urn:3gpp:ns:mcpttGMOP:1.0">` +
		`<request><get-excluding-memberlist/></request></document>`
	assertedName = "X-3GPP-Asserted-Identity"
)

func asserting(id string) harness.Header {
	return harness.Header{Name: assertedName, Value: `"` + id + `"`}
}

func TestPartnersDocumentIsReadThroughTheOwnGMS(t *testing.T) {
	s := startTwoGMSs(t)
	path, token := "/xcap-root/"+groupsByID+theirGroup, s.home.Token(bobAtHome)
	needResponse(t, readAs(s.home, bobAtHome, theirGroup), 403,
		"the partner partner.example answered 403", "not a member")
	enrol(t, s.partner, 201, "PUT", theirGroup, bobAtHome)
	enrol(t, s.partner, 201, "PUT", theirGroup, aliceAtHome)

	own := needResponse(t, readAs(s.home, bobAtHome, theirGroup), 200, bobAtHome)
	testenv.Validate(t, "xcap/group.xsd", []byte(own.Body))
	if own.Get("Content-Type") != harness.GroupType || strings.Contains(own.Body, "sip:alice") {
		t.Errorf("a member gets\n%s", own)
	}
	needResponse(t, readAs(s.home, bobAtHome, theirGroup,
		harness.Header{Name: "If-None-Match", Value: own.Get("ETag")}), 304)
	needResponse(t, readAs(s.home, bobAtHome, theirGroup, harness.Header{Name: "If-Match", Value: `"stale"`}), 412)
	node := theirGroup + "/~~/group/list-service/g:protect-media?xmlns(g=" + document.GroupInfoNS + ")"
	got := needResponse(t, readAs(s.home, bobAtHome, node), 200, "protect-media>false")
	if got.Get("Content-Type") != xcaptest.ElementType {
		t.Errorf("an element comes as\n%s", got)
	}
	bare := needResponse(t, s.home.Call("POST", path, token, memberless,
		harness.Header{Name: "Content-Type", Value: gmopType}), 200, theirGroup)
	if strings.Contains(bare.Body, "<list>") {
		t.Errorf("the members are in\n%s", bare)
	}
	needResponse(t, s.home.Call("DELETE", path, token, ""), 403, "only reads are forwarded")
	needResponse(t, readAs(s.home, homeGMS, theirGroup), 403, "cannot speak for it")
	needResponse(t, readAs(s.home, bobAtHome, "sip:g@elsewhere.example"), 404, "elsewhere.example is neither")
	for _, seen := range s.toPartner.matching("*") {
		if seen.header.Get("Authorization") != "" || seen.header.Get(assertedName) != `"`+bobAtHome+`"` ||
			strings.HasPrefix(seen.line, "DELETE") {
			t.Errorf("the partner got %s with %v", seen.line, seen.header)
		}
	}

	// The right to read the member list covers only the members that are shared with the partner.
	xcapCall(t, s.partner, 201, "PUT", xcaptest.Node(groupsByID+theirGroup,
		`group/list-service/cp:ruleset/cp:rule[@id="all"]?xmlns(cp=urn:ietf:params:xml:ns:common-policy)`),
		xcaptest.ElementType, listForAll)
	appendToGroup(t, s.partner, 200, theirGroup, `<mcpttgi:owner>`+bobAtPartner+`</mcpttgi:owner>`+
		`<retrievers xmlns="urn:mcxd:ns:ext:1.0"><retriever uri="sip:dave@partner.example"/></retrievers>`)
	for _, got := range []*harness.Message{
		readAs(s.home, bobAtHome, theirGroup), xcapCall(t, s.home, 200, "GET", groupsByID+theirGroup, "", ""),
	} {
		testenv.Validate(t, "xcap/group.xsd", []byte(needResponse(t, got, 200, bobAtHome, aliceAtHome).Body))
		if strings.Count(got.Body, "@"+harness.PartnerDomain) != 1 {
			t.Errorf("more than the group's ID crossed:\n%s", got)
		}
	}
	s.configure(s.partner, ", share_members: true")
	needResponse(t, readAs(s.home, bobAtHome, theirGroup), 200, bobAtPartner, bobAtHome)

	profile := document.ProfileSpec{Profile: policy.Profile{User: bobAtHome, Groups: []ident.Group{theirGroup}}}
	s.home.PutProfile(profile, service.MCPTT)
	needResponse(t, s.home.Call("GET", "/xcap-root/"+profile.Path(service.MCPTT), token, ""), 200, ownGroup, theirGroup)

	s.partner.Pause()
	needResponse(t, readAs(s.home, bobAtHome, theirGroup), 504, "did not answer")
	s.partner.Kill()
	needResponse(t, readAs(s.home, bobAtHome, theirGroup), 502, "cannot be reached")
}

func TestPartnerGMSIsRefusedAllButPermittedGroups(t *testing.T) {
	s := startTwoGMSs(t)
	as := func(id, method, path string) *harness.Message {
		return s.partner.Call(method, "/xcap-root/"+path, "", "", asserting(id))
	}
	needResponse(t, as(homeGMS, "GET", groupsByID+theirGroup), 200)
	needResponse(t, as(bobAtPartner, "GET", groupsByID+theirGroup), 403, "from a partner for its own users")
	needResponse(t, as(bobAtHome+`", "`+bobAtPartner+`", "`+bobAtHome, "GET", groupsByID+theirGroup),
		403, "only for users of its own domain")
	for _, path := range []string{
		"org.3gpp.mcptt.user-profile/users/" + bobAtPartner + "/mcptt-user-profile-1.xml",
		"org.3gpp.mcptt.service-config/global/service-config.xml",
		"org.3gpp.MCPTT-GKTP/global/byGroupID/" + theirGroup, "resource-lists/global/index",
		harness.GroupPath(theirGroup),
	} {
		needResponse(t, as(homeGMS, "GET", path), 403, "the partner mcx.example may read")
	}
	needResponse(t, as(homeGMS, "DELETE", groupsByID+theirGroup), 403, "nothing else")

	enrol(t, s.partner, 201, "PUT", theirOther, bobAtHome)
	appendToGroup(t, s.partner, 200, theirOther, noPartners)
	needResponse(t, readAs(s.home, bobAtHome, theirOther), 403, "does not permit the partner mcx.example")
	needResponse(t, as(homeGMS, "GET", groupsByID+theirOther), 403, "does not permit")
	covert := harness.URI("covert@" + harness.PartnerDomain)
	needResponse(t, s.partner.Form(harness.URI("alice@"+harness.PartnerDomain), covert, theirGroup, theirOther), 200)
	needResponse(t, as(homeGMS, "GET", groupsByID+covert), 403, "a constituent")

	s.partner.Set("trust", "[127.0.0.1/32]")
	s.configure(s.partner, ", addresses: [127.0.0.2/32]")
	needResponse(t, as(homeGMS, "GET", groupsByID+theirGroup), 403, "one of its configured addresses")
}

// awaitReport returns the body of the next NOTIFY that contains the pieces, in order.
func awaitReport(s *harness.Subscription, pieces ...string) string {
	for {
		if body := s.Next().Body; harness.Match("*"+strings.Join(pieces, "*")+"*", body) {
			return body
		}
	}
}

func TestPartnersDocumentIsFollowedBesideLocalOnes(t *testing.T) {
	s := startTwoGMSs(t)
	theirs := groupsByID + theirGroup
	current := func() string { return `new-etag="` + etagOf(xcapCall(t, s.partner, 200, "GET", theirs, "", "")) }
	enrol(t, s.partner, 201, "PUT", theirGroup, bobAtHome)

	s.partner.Pause()
	bob := s.home.NewAgent(harness.TCP).NewClient("mcptt", "bob", "radio")
	list := resourceList(northByID, theirs, theirs+"/~~/group/list-service/g:owner?xmlns(g="+document.GroupInfoNS+")")
	documents := bob.Subscribed("xcap-diff",
		bob.Do(subscribeToDocuments(bob, "xcap-diff;diff-processing=xcap-patching", list), 200))
	local := etagOf(xcapCall(t, s.home, 200, "GET", northByID, "", ""))
	nextReport(t, documents, northByID, "", local)
	nextReport(t, documents, northByID, local, addMember(t, s.home, "dan"))
	s.partner.Resume()
	awaitReport(documents, s.home.XCAP, theirs, current())

	appendToGroup(t, s.partner, 200, theirGroup, `<mcpttgi:owner>Night shift</mcpttgi:owner>`)
	testenv.Validate(t, "xcap/xcap-diff.xsd",
		[]byte(awaitReport(documents, current(), "<add", "Night shift", "<element", "Night shift")))
	for _, server := range []*harness.Server{s.partner, s.home} {
		server.Restart()
		enrol(t, s.partner, 200, "PUT", theirGroup, bobAtHome)
		awaitReport(documents, current())
	}
	enrol(t, s.partner, 200, "DELETE", theirGroup, bobAtHome)
	if body := awaitReport(documents, `exists="false"`); strings.Contains(body, "new-etag") {
		t.Errorf("a former member gets\n%s", body)
	}
}

// mutualTLS returns settings that make SIP and HTTP require a client certificate, and the resulting XCAP root.
func mutualTLS(t *testing.T, authority *testenv.Authority, domain string) (settings map[string]string, root string) {
	own := authority.Issue(t, domain)
	address := fmt.Sprint("127.0.0.1:", harness.ReservePorts(t, netip.MustParseAddr("127.0.0.1"))+1)
	settings = map[string]string{
		"sip.tls.listen": `"127.0.0.1:0"`, "sip.tls.ca": authority.CertFile, "http.tls.listen": `"` + address + `"`,
	}
	for _, prefix := range []string{"sip.tls.", "http.tls."} {
		settings[prefix+"cert"], settings[prefix+"key"] = own.CertFile, own.KeyFile
		settings[prefix+"client_ca"] = authority.CertFile
	}
	return settings, "https://" + address + "/xcap-root"
}

func TestGMSsWorkTogetherOverMutualTLS(t *testing.T) {
	t.Parallel()
	authority := testenv.NewAuthority(t)
	start := func(domain string) (server *harness.Server, root string) {
		settings, root := mutualTLS(t, authority, domain)
		return harness.Start(t, harness.Options{Demo: true, Domain: domain, Settings: settings}), root
	}
	introduce := func(server, other *harness.Server, root string) {
		server.Set("partners", fmt.Sprintf(`[{domain: %s, sip: "sips:%s", xcap: %q}]`, other.Domain, other.SIPS, root))
		server.Restart()
	}
	home, homeRoot := start(harness.Domain)
	partner, partnerRoot := start(harness.PartnerDomain)
	introduce(home, partner, partnerRoot)
	introduce(partner, home, homeRoot)

	enrol(t, partner, 201, "PUT", theirGroup, bobAtHome)
	bob := home.NewAgent(harness.TCP).NewClient("mcptt", "bob", "radio")
	documents := bob.Subscribed("xcap-diff",
		bob.Do(subscribeToDocuments(bob, "xcap-diff", resourceList(groupsByID+theirGroup)), 200))
	needResponse(t, home.Form(aliceAtHome, jointGroup, ownGroup, theirGroup), 200)
	awaitReport(documents, etagOf(needResponse(t, readAs(home, bobAtHome, theirGroup), 200, regroupedTag)))

	needResponse(t, partner.Call("GET", "/xcap-root/"+groupsByID+theirGroup, "", "", asserting(homeGMS)),
		403, "client certificate for mcx.example")
	for _, c := range []struct {
		certified, asserted string
		status              int
		reason              string
	}{
		{harness.Domain, "", 200, theirGroup},
		{harness.Domain, bobAtPartner, 403, "only for users of its own domain"},
		{"elsewhere.example", bobAtHome, 403, "client certificate for mcx.example"},
		{"elsewhere.example", "", 403, "no access token"},
	} {
		response := getWithCertificate(t, authority, c.certified, partnerRoot+"/"+groupsByID+theirGroup, c.asserted)
		needResponse(t, response, c.status, c.reason)
	}
}

func getWithCertificate(t *testing.T, authority *testenv.Authority, name, url, asserted string) *harness.Message {
	t.Helper()
	issued, roots := authority.Issue(t, name), x509.NewCertPool()
	own, err := tls.LoadX509KeyPair(issued.CertFile, issued.KeyFile)
	if pem, _ := os.ReadFile(authority.CertFile); err != nil || !roots.AppendCertsFromPEM(pem) {
		t.Fatal("the certificates cannot be read: ", err)
	}
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	request.Header.Set(assertedName, asserted)
	web := &http.Transport{
		DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{own}},
	}
	response, err := web.RoundTrip(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return &harness.Message{Start: response.Proto + " " + response.Status, Body: string(body)}
}
