package document

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

func TestSampleGroups(t *testing.T) {
	for name, id := range map[string]ident.Group{
		"group.xml": "sip:patrol@mcx.example", "group-fenced.xml": "sip:fenced@mcx.example",
		"group-full.xml": "sip:brigade@mcx.example",
	} {
		validate(t, groupSchema, sample(t, name))
		validateBuilt(t, sample(t, name))
		g := readGroup(t, sample(t, name))
		members := slices.Collect(g.Members(service.MCPTT))
		if g.ID != id || !slices.Equal(members, []ident.User{alice, bob}) {
			t.Errorf("%s is %s with %v", name, g.ID, members)
		}
		if !g.Allows(policy.GetAffiliationList, service.MCPTT, alice, noon) {
			t.Errorf("%s hides its affiliations from Alice", name)
		}
	}
}

func TestFullGroup(t *testing.T) {
	g := readGroup(t, sample(t, "group-full.xml"))
	ptt, _ := g.Member(service.MCPTT, alice)
	video, _ := g.Member(service.MCVideo, "sip:alice.video@mcx.example")
	data, _ := g.Member(service.MCData, "sip:alice.data@mcx.example")
	for name, c := range map[string]struct{ got, want any }{
		"name":     {g.Name, "Brigade"},
		"services": {g.Services, allServices},
		"members": {[]policy.Member{ptt, video, data}, []policy.Member{
			{ID: alice, ParticipantType: "dispatcher", Priority: 200, Required: true},
			{ID: "sip:alice.video@mcx.example", ParticipantType: "observer", Priority: 120},
			{ID: "sip:alice.data@mcx.example", ParticipantType: "dispatcher", Priority: 10},
		}},
		"MCPTT ID in MCVideo": {g.HasMember(service.MCVideo, alice), false},
		"settings": {g.Settings, [...]policy.Settings{
			{Priority: 100, Prearranged: true}, {Priority: 80}, {Priority: 60},
		}},
		"aliases":      {g.Aliases, []ident.URI{"sip:all-stations@mcx.example"}},
		"subordinates": {g.Subordinates, []ident.Group{"sip:fire-north@mcx.example", "sip:fire-south@mcx.example"}},
		"Nc6":          {g.MaxMembers, 500},
		"retrievers": {
			[]bool{
				g.MayRetrieve(service.MCPTT, bob), g.MayRetrieve(service.MCPTT, carol), g.MayRetrieve(service.MCPTT, dave),
				g.MayRetrieve(service.MCData, dave),
			},
			[]bool{true, true, false, true},
		},
		"partners": {g.Partners, [service.Count]map[string]bool{
			service.MCPTT: {"partner.example": true}, service.MCVideo: {},
		}},
	} {
		if !reflect.DeepEqual(c.got, c.want) {
			t.Errorf("%s: got %v, want %v", name, c.got, c.want)
		}
	}
}

func TestAreas(t *testing.T) {
	nearAirport := geo.Point{Lat: 49.0277, Lon: 2.5479} // 2 km from the circle's centre
	for _, c := range []struct {
		file                 string
		unit                 geo.RadiusUnit
		at                   geo.Point
		permitted, mandatory bool
	}{
		{"group-fenced.xml", geo.FiveMetres, geo.Point{Lat: 48.8566, Lon: 2.3522}, true, true},
		{"group-fenced.xml", geo.FiveMetres, geo.Point{Lat: 49, Lon: 2.3522}, false, true},
		{"group-fenced.xml", geo.FiveMetres, geo.Point{Lat: 50, Lon: 2.3522}, false, false},
		{"group-full.xml", geo.FiveMetres, geo.Point{Lat: 48.835, Lon: 2.31}, true, true},
		{"group-full.xml", geo.FiveMetres, geo.Point{Lat: 48.825, Lon: 2.31}, false, true},
		{"group-full.xml", geo.FiveMetres, nearAirport, true, true},
		{"group-full.xml", geo.Metres, nearAirport, false, true},
	} {
		g, err := ReadGroup(parse(t, sample(t, c.file)), Options{RadiusUnit: c.unit})
		if err != nil || g.Permitted.Contains(c.at) != c.permitted || g.Mandatory.Contains(c.at) != c.mandatory {
			t.Errorf("%+v does not hold (%v)", c, err)
		}
	}
}

// circle returns an arc round 0 N, 0 E, with more content at its end.
func circle(prefix string, radius int, more string) string {
	return strings.ReplaceAll(fmt.Sprintf(`<p:EllipsoidArcArea><p:Center><p:Longitude>0</p:Longitude>`+
		`<p:Latitude>0</p:Latitude></p:Center>`+
		`<p:Radius>%d</p:Radius><p:OffsetAngle>0</p:OffsetAngle>`+
		`<p:IncludedAngle>179</p:IncludedAngle>%s</p:EllipsoidArcArea>`, radius, more), "p:", prefix+":")
}

func permitted(shapes string) string {
	return `<g:permitted-geographic-area>` + shapes + `</g:permitted-geographic-area>`
}

func TestAHoleInAShapeSparesOtherShapes(t *testing.T) {
	ring := circle("g", 3000, `<x:hole>`+circle("x", 2000, "")+`</x:hole>`)
	source := groupWith(permitted(ring + circle("g", 1000, "")))
	validate(t, groupSchema, source)
	area := readGroup(t, source).Permitted
	for lat, want := range map[float64]bool{0.02: true, 0.07: false, 0.11: true, 0.15: false} {
		if area.Contains(geo.Point{Lat: lat}) != want {
			t.Errorf("latitude %v: want %t", lat, want)
		}
	}
}

func TestDefaults(t *testing.T) {
	source := groupWith(`<list><entry uri=" SIP:bob@MCX.example;user=phone "/></list>`)
	g := readGroup(t, source)
	for _, svc := range service.All {
		entry := path(parse(t, source).Root, ListServiceNS, "list-service", "list", "entry")[0]
		if !g.HasMember(svc, bob) || EntryID(entry, svc) != bob ||
			g.Settings[svc] != (policy.Settings{ProtectMedia: true, ProtectControl: true}) {
			t.Errorf("%s: %+v", svc, g)
		}
	}
	if g.Permitted != nil || g.Mandatory != nil || g.Disabled || g.Temporary || !g.NextValidityChange(noon).IsZero() {
		t.Errorf("%+v", g)
	}
	if readGroup(t, sample(t, "group.xml")).HasMember(service.MCData, bob) {
		t.Error("an MCPTT group has an MCData member")
	}
}

func constituents(ids ...string) string {
	return `<g:constituent-MCPTT-group-IDs><g:constituent-MCPTT-group-ID>` +
		strings.Join(ids, `</g:constituent-MCPTT-group-ID><g:constituent-MCPTT-group-ID>`) +
		`</g:constituent-MCPTT-group-ID></g:constituent-MCPTT-group-IDs>`
}

func TestRegroupElementsAndExternalLists(t *testing.T) {
	const anchor = "http://h/xcap-root/resource-lists/users/sip%3Aalice%40MCX.example/index/~~/resource-lists/list"
	source := groupWith(`<list><external anchor="` + anchor + `"/></list>` +
		`<g:on-network-temporary>` + constituents("sip:a@x", "sip:b@x") + `</g:on-network-temporary>` +
		`<g:on-network-regrouped temporary-MCPTT-group-ID="sip:t@x" temporary-MCPTT-group-requestor="` + alice + `">` +
		constituents("sip:c@x") +
		`<g:on-network-group-priority>7</g:on-network-group-priority><g:protect-media>0</g:protect-media>` +
		`</g:on-network-regrouped>`)
	validate(t, groupSchema, source)
	g := readGroup(t, source)
	marks := []policy.RegroupMark{
		{
			Into: "sip:t@x", Requestor: alice, Constituents: []ident.Group{"sip:c@x"},
			Settings: policy.Settings{Priority: 7, ProtectControl: true},
		},
	}
	if !g.Temporary || !slices.Equal(g.Constituents, []ident.Group{"sip:a@x", "sip:b@x"}) ||
		!reflect.DeepEqual(g.Regrouped, marks) ||
		!slices.Equal(g.ExternalLists, []policy.ExternalList{{Anchor: anchor, Owner: alice}}) {
		t.Errorf("%+v", g)
	}
}

func TestRefusedGroupsStillLoadOnceStored(t *testing.T) {
	corner := `<g:Corner><g:Longitude>1</g:Longitude><g:Latitude>1</g:Latitude></g:Corner>`
	for _, c := range []struct {
		source         string
		line           int
		phrase, detail string
	}{
		{
			groupWith(enablers + `</list-service><list-service uri="sip:h@x">`), 2, PhraseOneListService,
			"a second <list-service>",
		},
		{groupWith(`<list><entry uri="mailto:a@x"/></list>`), 2, PhraseURISyntax, `"mailto:a@x" is not a SIP or TEL URI`},
		{
			groupWith(`<list><entry uri="sip:a@x"><g:mcdata-mcdata-id uri=""/></entry></list>`), 2, PhraseURISyntax,
			"<mcdata-mcdata-id>",
		},
		{
			groupWith("<list><entry uri='sip:a@x'/>\n<entry uri='sips:%61@X'/></list>"), 3, PhraseDuplicate,
			"sip:a@x is already the MCPTT ID of the entry on line 2",
		},
		{
			groupWith("<list><entry uri='sip:a@x'/><entry uri='sip:b@x'>\n<g:mcvideo-mcvideo-id uri='sip:a@x'/></entry></list>"),
			3, PhraseDuplicate, "MCVideo ID",
		},
		{
			groupWith(`<list><entry uri="sip:a@x"><x:member-settings/><x:member-settings service="mcdata"/></entry></list>`),
			2, PhraseDuplicate, "for mcdata",
		},
		{
			groupWith(`<list><external anchor="http://h/pres-rules/users/sip:a@x/index"/></list>`), 2, PhraseListType,
			"pres-rules",
		},
		{groupWith(ruleset(`<ocp:external-list><ocp:entry anc="x"/></ocp:external-list>`)), 2, PhraseListType, `"x"`},
		{
			groupWith(ruleset(`<is-list-member/><ocp:other-identity/>`)), 2, PhraseComplexRule,
			"<is-list-member> and <other-identity>",
		},
		{
			groupWith(ruleset(`<cp:identity><cp:many><cp:except id="bob@x"/></cp:many></cp:identity>`)), 2,
			PhraseURISyntax, "<except>",
		},
		{groupWith(`<oxe:searchable>true</oxe:searchable>`), 2, PhraseSearch, "<searchable>"},
		{
			groupWith(`<oxe:automatic-group-advertisement>1</oxe:automatic-group-advertisement>`), 2,
			PhraseAdvertisement, "advertised",
		},
		{strings.Replace(groupWith(""), enablers, "", 1), 1, "", "no MC service is enabled"},
		{
			groupWith(`<list><entry uri="sip:a@x"/><entry uri="sip:b@x"/></list><x:max-members>1</x:max-members>`), 2,
			"", "group sip:g@mcx.example: 2 members, but Nc6 is 1",
		},
		{groupWith(`<x:max-members>1</x:max-members><x:max-members>2</x:max-members>`), 2, "", "a second <max-members>"},
		{
			groupWith(`<list><entry uri="sip:a@x"><x:max-members>1</x:max-members></entry></list>`), 2, "",
			"directly in <list-service>",
		},
		{
			groupWith(`<x:subordinate-groups><x:subordinate uri="sip:g@MCX.example"/></x:subordinate-groups>`), 2, "",
			"its own subordinate",
		},
		{
			groupWith(`<x:aliases><x:alias uri="sip:a@x"/><x:alias uri="sip:a@X"/></x:aliases>`), 2, PhraseDuplicate,
			"<aliases> lists sip:a@x twice",
		},
		{groupWith(`<x:partner-systems><x:partner domain="sip:gms@x"/></x:partner-systems>`), 2, "", "not a domain"},
		{
			groupWith(`<g:on-network-temporary>` + constituents("sip:g@mcx.example") + `</g:on-network-temporary>`), 2,
			"", "its own constituent",
		},
		{groupWith(permitted("")), 2, "", "has no shape"},
		{groupWith(permitted(circle("g", 0, ""))), 2, "", "radius of 1 or more"},
		{groupWith(permitted(circle("g", 9, "") + "\n<x:hole>" + circle("x", 0, "") + "</x:hole>")), 3, "", "in <hole>"},
		{
			groupWith(permitted(`<g:PolygonArea>` + strings.Repeat(corner, 3) + `</g:PolygonArea>`)), 2, "",
			"3 different corners",
		},
		{groupWith(permitted(strings.Repeat(circle("g", 1, ""), maxShapes+1))), 2, "", "more than 1000 shapes"},
	} {
		t.Run(c.detail, func(t *testing.T) {
			validate(t, groupSchema, c.source)
			_, err := ReadGroup(parse(t, c.source), Options{})
			wantViolation(t, err, c.line, c.phrase, c.detail)
			if errors.Is(err, ErrGroupID) {
				t.Error("the group's ID got the blame")
			}
			if g, err := ReadGroup(parse(t, c.source), Options{Stored: true}); err != nil || g.ID != "sip:g@mcx.example" {
				t.Errorf("stored: %v, %v", g, err)
			}
		})
	}
}

func TestAGroupWithoutAnID(t *testing.T) {
	for _, id := range []string{"", "patrol", "sip:a b@x"} {
		source := strings.Replace(groupWith(permitted("")), "sip:g@mcx.example", id, 1)
		if _, err := ReadGroup(parse(t, source), Options{}); !errors.Is(err, ErrGroupID) {
			t.Errorf("%q: got %v", id, err)
		}
	}
}

func BenchmarkReadGroup(b *testing.B) {
	spec := GroupSpec{ID: "sip:big@mcx.example", Services: service.All[:]}
	for i := range 10000 {
		spec.Members = append(spec.Members, MemberSpec{ID: ident.User(fmt.Sprintf("sip:user%d@mcx.example", i))})
	}
	doc := parse(b, spec.XML())
	b.ReportAllocs()
	for b.Loop() {
		if _, err := ReadGroup(doc, Options{}); err != nil {
			b.Fatal(err)
		}
	}
}
