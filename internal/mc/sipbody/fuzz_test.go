package sipbody

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

const fuzzed = service.MCPTT

// fuzzRoundTrip checks that a value that read returns survives being written and read again.
func fuzzRoundTrip[T any](f *testing.F, read func(string) (T, error), write func(T) string, seeds ...string) {
	for _, seed := range seeds {
		if _, err := read(seed); err != nil {
			f.Fatalf("%v in %s", err, seed)
		}
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, body string) {
		value, err := read(body)
		if err != nil {
			return
		}
		if again, err := read(write(value)); err != nil || !reflect.DeepEqual(again, value) {
			t.Errorf("%+v came back as %+v, %v from\n%s", value, again, err, write(value))
		}
	})
}

func FuzzInfo(f *testing.F) {
	fuzzRoundTrip(f, func(body string) (*Info, error) {
		info, err := ReadInfo(fuzzed, body)
		if err == nil { // a server does not send these
			info.AccessToken, info.RequestSpelling, info.RequestType = "", "", ""
			info.Binding, info.BindAlias, info.UnbindAlias = Absent, "", ""
		}
		return info, err
	}, (*Info).Render,
		(&Info{
			RequestURI: "sip:g@x", CallingUser: "sip:a@x", Client: "urn:uuid:1", SessionType: "chat", Alert: True,
			Peril: False,
		}).Render(),
		`<mcpttinfo><mcptt-Params><anyExt><binding-ind>1</binding-ind><binding-fa-uri>tel:+1</binding-fa-uri></anyExt>`+
			`</mcptt-Params></mcpttinfo>`)
}

func FuzzRegroup(f *testing.F) {
	write := func(r *Regroup) string { return r.Render(fuzzed) }
	fuzzRoundTrip(f, func(body string) (*Regroup, error) { return ReadRegroup(fuzzed, body) }, write,
		write(&Regroup{ID: "sip:r@x", Template: "sip:t@x", Groups: []ident.Group{"sip:b@x", "sip:a@x"}}),
		write(&Regroup{ID: "sip:r@x", Template: "sip:t@x", Users: []ident.User{"tel:+1"}}))
}

func FuzzRegroupOfServer(f *testing.F) {
	write := func(r *Regroup) string { return r.Render(fuzzed) }
	fuzzRoundTrip(f, func(body string) (*Regroup, error) { return ReadRegroupOfServer(fuzzed, body) }, write,
		write(&Regroup{ID: "sip:r@x", Template: "sip:t@x", Groups: []ident.Group{"sip:a@x"}}))
}

func FuzzSettings(f *testing.F) {
	write := func(s ClientSettings) string { return RenderSettings([]ClientSettings{s}) }
	fuzzRoundTrip(f, ReadSettings, write, write(ClientSettings{"urn:uuid:1", Settings{true, new(uint8(7))}}))
}

func FuzzGroupList(f *testing.F) {
	write := func(groups []ident.Group) string {
		list := `<resource-lists xmlns="` + resourceListNS + `"><list>`
		for _, group := range slices.Backward(groups) {
			list += `<entry uri="` + xmltree.Escape(string(group)) + `"/>`
		}
		return list + "</list></resource-lists>"
	}
	fuzzRoundTrip(f, ReadGroupList, write, write([]ident.Group{"sip:a@x", "SIP:%61@X", "tel:+1"}))
}

// FuzzFilter checks that a filter for any tuple ID selects that tuple, and is not mistaken for another item.
func FuzzFilter(f *testing.F) {
	f.Add(Filter{Items: AllItems}.Render(fuzzed), "sip:a/media@[::1]")
	f.Fuzz(func(t *testing.T, body, id string) {
		if filter, err := ReadFilter(body); err == nil && filter.Items&^AllItems != 0 {
			t.Errorf("the items are %b", filter.Items)
		}
		if user, err := ident.ParseUser(id); err == nil {
			want := Filter{Tuples: []string{string(user)}, Items: AffiliationItem}
			if got, err := ReadFilter(want.Render(fuzzed)); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%+v came back as %+v, %v", want, got, err)
			}
		}
	})
}

func presenceSeed(content string) string {
	return `<presence xmlns="` + pidfNS + `" xmlns:m="` + fuzzed.Names().PresenceNS + `" xmlns:f="` +
		fuzzed.Names().AliasNS +
		`" xmlns:x="` + extensionNS + `" entity="sip:e@x">` + content + `</presence>`
}

// FuzzGroupDocument checks that a partner's dynamic data is stable once it has been read and written.
func FuzzGroupDocument(f *testing.F) {
	f.Add(presenceSeed(`<tuple id="sip:a@x"><status>` +
		`<m:affiliation client="c" x:contact="sip:c@y" expires="2160-01-01T00:00:00Z"/>` +
		`<m:functionalAlias functionalAliasID="sip:f@x"/></status></tuple>` +
		`<m:groupStatus ModifiedBy="sip:a@x">emergency</m:groupStatus>` +
		`<m:additionalData groupCallOngoing="1" groupBroadcastAlias="sip:b@x"/><x:alert user="sip:a@x"/>` +
		`<x:media>m</x:media>` +
		`<x:regroup uri="sip:r@x"><x:constituent uri="sip:e@x"/></x:regroup>` +
		`<x:alias-binding user="sip:a@x" alias="sip:f@x"/>`))
	f.Fuzz(func(t *testing.T, body string) {
		var passed [2]string
		for hop := range passed {
			d, err := ReadGroupDocument(fuzzed, body)
			if err != nil && hop == 0 {
				return
			} else if err != nil {
				t.Fatalf("%v in\n%s", err, body)
			}
			body = RenderGroupData(fuzzed, "sip:e@x", &d.GroupData, AllItems)
			passed[hop] = body
		}
		if passed[0] != passed[1] {
			t.Errorf("%s\nbecame\n%s", passed[0], passed[1])
		}
	})
}

// FuzzPublication checks that every ID is canonical, and that no group appears that the body lacks.
func FuzzPublication(f *testing.F) {
	f.Add(presenceSeed(`<tuple id="urn:uuid:1"><status><m:affiliation group="SIP:g@X"/><m:affiliation group="g"/>` +
		`</status></tuple><m:p-id>1</m:p-id>`))
	f.Add(presenceSeed(`<tuple id="c"><status><f:functionalAlias functionalAliasID="sip:f@x"/></status></tuple>` +
		`<f:p-id-fa>1</f:p-id-fa>`))
	f.Fuzz(func(t *testing.T, body string) {
		p, err := ReadPublication(fuzzed, body)
		if err != nil {
			return
		}
		for _, tuple := range p.Tuples {
			client, _ := ident.ParseClient(string(tuple.Client))
			if client != tuple.Client || len(tuple.Groups) > strings.Count(body, "affiliation") {
				t.Errorf("the tuple is %+v", tuple)
			}
			ids := tuple.Aliases
			for _, group := range tuple.Groups {
				ids = append(ids, ident.URI(group))
			}
			for _, id := range ids {
				if again, err := ident.ParseURI(string(id)); again != id {
					t.Errorf("%q is %q, %v", id, again, err)
				}
			}
		}
	})
}

func FuzzReport(f *testing.F) {
	f.Add(`<location-info xmlns="` + fuzzed.Names().LocationNS + `"><Report><CurrentLocation><CurrentCoordinate>` +
		`<longitude><threebytes>8388608</threebytes></longitude><latitude>16777215</latitude></CurrentCoordinate>` +
		`</CurrentLocation></Report></location-info>`)
	f.Fuzz(func(t *testing.T, body string) {
		if p, err := ReadReport(fuzzed, body); err == nil && p != nil && (p.Lat*p.Lat > 90*90 || p.Lon*p.Lon > 180*180) {
			t.Errorf("%+v is not on Earth", p)
		}
	})
}
