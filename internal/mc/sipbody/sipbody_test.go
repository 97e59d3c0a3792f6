package sipbody

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/testenv"
	"mcxd/internal/xml/xmltree"
	"mcxd/schemas"
)

const (
	ana  = "sip:ana@mc.example"
	fire = "sip:fire&rescue@mc.example"
)

func TestInfoIsReadLoosely(t *testing.T) {
	want := &Info{RequestURI: ana, RequestSpelling: "sip:ana@MC.example", Alert: True, Emergency: False}
	for _, body := range []string{
		`<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
			<mcptt-request-uri type="Normal"><mcpttURI> sip:ana@MC.example </mcpttURI></mcptt-request-uri>
			<emergency-ind><mcpttBoolean>false</mcpttBoolean></emergency-ind>
			<alert-ind><mcpttBoolean>true</mcpttBoolean></alert-ind></mcptt-Params></mcpttinfo>`,
		"\r\n  <?xml version='1.0'?><i:mcpttinfo xmlns:i='urn:3gpp:ns:mcpttInfo:1.0'><i:mcptt-Params><i:anyExt>" +
			"<i:alert-ind>1</i:alert-ind></i:anyExt>" +
			"<i:emergency-ind>0</i:emergency-ind><alert-ind>false</alert-ind>" +
			"<i:mcptt-request-uri>sip:ana@MC.example</i:mcptt-request-uri></i:mcptt-Params></i:mcpttinfo>",
		`<?xml version="1.0" encoding="ISO-8859-1"?><mcpttinfo><mcptt-Params>` +
			`<mcptt-request-uri>sip:ana@MC.example</mcptt-request-uri><alert-ind>true</alert-ind>` +
			`<emergency-ind>false</emergency-ind><new/></mcptt-Params></mcpttinfo>`,
	} {
		if got, err := ReadInfo(service.MCPTT, body); !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v from %s", got, err, body)
		}
	}
	_, err := ReadInfo(service.MCPTT,
		`<mcpttinfo><mcptt-Params><mcptt-request-uri type="Encrypted"><x/></mcptt-request-uri></mcptt-Params></mcpttinfo>`)
	if !errors.Is(err, ErrEncrypted) {
		t.Errorf("an encrypted value: %v", err)
	}
}

var fullInfo = Info{
	RequestURI: ana, CallingUser: ana, OriginatedBy: ana, CallingGroup: fire, AssociatedGroup: fire, Client: "<urn:x>",
	SessionType: "chat", Organization: "A & B", Emergency: True, Alert: False, Peril: False,
	AlertReceived: True, EmergencyReceived: True, MultipleDevices: True, InsideArea: True,
}

func elementNames(body string) string {
	var names []string
	for _, m := range regexp.MustCompile(`<([a-z]+-[a-zA-Z-]+|anyExt)`).FindAllStringSubmatch(body, -1) {
		names = append(names, m[1])
	}
	return strings.Join(names, " ")
}

func TestInfoIsWrittenInEachServicesOrder(t *testing.T) {
	for svc, want := range map[service.ID]string{
		service.MCPTT: "mcptt-Params session-type mcptt-request-uri mcptt-calling-user-id mcptt-calling-group-id " +
			"emergency-ind alert-ind imminentperil-ind mc-org " +
			"associated-group-id originated-by mcptt-client-id alert-ind-rcvd anyExt multiple-devices-ind " +
			"emergency-ind-rcvd group-geo-area-ind",
		service.MCData: "mcdata-Params mcdata-request-uri mcdata-calling-user-id mcdata-calling-group-id alert-ind " +
			"originated-by mcdata-client-id " +
			"anyExt emergency-ind imminentperil-ind mc-org associated-group-id alert-ind-rcvd multiple-devices-ind " +
			"emergency-ind-rcvd group-geo-area-ind",
	} {
		info := fullInfo
		if info.Service = svc; svc == service.MCData {
			info.SessionType = ""
		}
		if got := elementNames(info.Render()); got != want {
			t.Errorf("%s:\n got %s\nwant %s", svc, got, want)
		}
	}
}

var fullData = policy.GroupData{
	Emergency: policy.Emergency{State: policy.InEmergency, ModifiedBy: ana}, Alerts: []ident.User{ana},
	Members: []policy.MemberData{{
		User: ana, Aliases: []ident.URI{"sip:chief@x"},
		Clients: []policy.ClientData{{Client: "urn:x", Contact: "sip:a@127.0.0.1;x=1&y", Since: 1}},
	}},
	BroadcastAliases: []ident.Group{fire}, Aliases: []ident.URI{"sip:other@x"},
	CallOngoing: true, Media: "v=0\r\n\r\ns=<&>\r\n",
	Regroup: &policy.RegroupData{
		ID: fire, Preconfigured: fire, Requestor: ana, Constituents: []ident.Group{fire}, SecurityLowered: true,
	},
	Bindings: map[ident.User]ident.URI{ana: "sip:chief@x"},
}

func TestBodiesAreValidAgainstTheReferenceSchemas(t *testing.T) {
	info := fullInfo
	info.Service = service.MCVideo
	own := NewPresence(service.MCVideo, ana)
	own.Tuple("urn:x")
	own.Group(fire, Affiliated, ExpiryFrom(1), true)
	own.PID("<&>")
	for _, body := range []string{info.Render(), own.End(), RenderGroupData(service.MCVideo, fire, &fullData, AllItems)} {
		// PIDF types a tuple's id as xs:ID, which no MC identity is.
		testenv.Validate(t, "sip/all.xsd",
			regexp.MustCompile(`<tuple id="[^"]*"`).ReplaceAll([]byte(body), []byte(`<tuple id="t"`)))
	}
}

func TestOurElementsAreValidAgainstOurSchema(t *testing.T) {
	cancelled := fullData
	cancelled.Emergency.State = policy.Normal
	doc, err := xmltree.Parse(RenderGroupData(service.MCData, fire, &cancelled, AllItems))
	if err != nil {
		t.Fatal(err)
	}
	var ours []string
	for _, e := range doc.Root.Children {
		if e.Name.Space == extensionNS {
			ours = append(ours, e.Name.Local)
			if err := schemas.Validate(&xmltree.Document{Source: doc.Source, Root: e}); err != nil {
				t.Error(err)
			}
		}
	}
	if got := strings.Join(ours, " "); got != "cancelled alert designation designation media regroup alias-binding" {
		t.Errorf("our elements: %s", got)
	}
	if got := doc.Root.Child(extensionNS, "media").Text; got != fullData.Media {
		t.Errorf("the SDP came back as %q", got)
	}
}

func TestFilterSelectsItems(t *testing.T) {
	everything := []string{"groupStatus", "mcxd:alert", ":affiliation", "groupBroadcastAlias",
		"mcxd:designation", "mcxd:media",
		"groupCallOngoing", "groupRegroupAlias", "mcxd:regroup", "functionalAlias", "mcxd:alias-binding"}
	for include, want := range map[string][]string{
		`//pidf:presence/pidf:groupStatus/@pidf:ModifiedBy`:                                                everything[0:2],
		`//pidf:presence/pidf:tuple/pidf:status/pidf:affiliation/@pidf:client [@pidf:status="affiliated"]`: everything[2:3],
		`//pidf:presence/pidf:tuple[@id='sip:ana/media@mc.example']`:                                       everything[2:3],
		`//pidf:presence/pidf:additionalData/@pidf:groupBroadcastAlias`:                                    everything[3:5],
		`//presence/x:media`: everything[5:6],
		` // p:presence / p:additionalData / @groupCallOngoing `:      everything[6:7],
		`//pidf:presence/pidf:additionalData/@pidf:groupRegroupAlias`: everything[7:9],
		`//pidf:presence/mcxd:alias-binding`:                          everything[9:],
		`//pidf:presence[@entity="sip:a/regroup/b@x"]`:                nil,
	} {
		filter, err := ReadFilter(`<filter-set xmlns="urn:ietf:params:xml:ns:simple-filter"><filter id="1">` +
			`<what><include>` + include + `</include></what></filter></filter-set>`)
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		body := RenderGroupData(service.MCPTT, fire, &fullData, filter.Items)
		for _, name := range everything {
			if strings.Contains(body, name) {
				got = append(got, name)
			}
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s shows %q, want %q", include, got, want)
		}
	}
}

// The examples of the binding were written apart from this code.
func TestExamplesOfTheBinding(t *testing.T) {
	text, err := os.ReadFile(filepath.Clean(testenv.Shared(t, "binding/sip.md")))
	if err != nil {
		t.Fatal(err)
	}
	examples := regexp.MustCompile("(?s)```xml\n(.*?)```").FindAllStringSubmatch(string(text), -1)
	example := func(mark string) string {
		for _, m := range examples {
			if strings.Contains(m[1], mark) {
				return m[1]
			}
		}
		t.Fatalf("no example has %s", mark)
		return ""
	}
	p, err := ReadPublication(service.MCPTT, example("k3v9"))
	if err != nil || p.Aliases || p.PID != "k3v9" || len(p.Tuples[0].Groups) != 2 {
		t.Errorf("affiliation: %+v, %v", p, err)
	}
	p, err = ReadPublication(service.MCPTT, example("p-id-fa"))
	if err != nil || !p.Aliases || p.PID != "a81" || p.Tuples[0].Aliases[0] != "sip:chief@mc.example" {
		t.Errorf("alias: %+v, %v", p, err)
	}
	if s, err := ReadSettings(example("<poc-settings")); err != nil || s.ManualAnswer || *s.ProfileIndex != 1 {
		t.Errorf("settings: %+v, %v", s, err)
	}
	at, err := ReadReport(service.MCPTT, example("<Report"))
	if err != nil || at.Lat < 51.49 || at.Lat > 51.51 || at.Lon < -0.13 || at.Lon > -0.11 {
		t.Errorf("report: %+v, %v", at, err)
	}
	if err := CheckCommand(example("<command-list")); err != nil {
		t.Error(err)
	}
	regroup, err := ReadRegroup(service.MCPTT, example("<mcpttregroup"))
	if err != nil {
		t.Fatal(err)
	}
	squeeze := regexp.MustCompile(`<\?.*?\?>|\n *`)
	got := squeeze.ReplaceAllString(regroup.Render(service.MCPTT), "")
	if want := squeeze.ReplaceAllString(example("<mcpttregroup"), ""); got != want {
		t.Errorf("regroup:\n got %s\nwant %s", got, want)
	}
}

// A document that is misread as an empty set would end every affiliation.
func TestMisplacedAffiliationIsRefused(t *testing.T) {
	const ptt, video = `xmlns="urn:3gpp:ns:mcpttPresInfo:1.0"`, `xmlns="urn:3gpp:ns:mcvideoPresInfo:1.0"`
	for content, cause := range map[string]string{
		`<affiliation ` + ptt + ` group="sip:g@x"/>`:                    "inside <status>",
		`<status><affiliation ` + video + ` group="sip:g@x"/></status>`: "namespace",
		`<status><affiliation group="sip:g@x"/></status>`:               "namespace",
		`<status><affiliation ` + ptt + ` client="c"/></status>`:        "no group",
		`<status><functionalAlias ` + ptt + `/></status>`:               "namespace",
	} {
		_, err := ReadPublication(service.MCPTT,
			`<presence xmlns="urn:ietf:params:xml:ns:pidf" entity="sip:a@x"><tuple id="c">`+content+`</tuple></presence>`)
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: %v", content, err)
		}
	}
}
