package rules

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
)

// bobAt returns Bob at a position. n2 is negative for a profile that has no N2.
func bobAt(at *geo.Point, n2 int) *UserPolicy {
	p := bob(&policy.Profile{
		N2: max(n2, 0), ZeroN2: n2 == 0, Groups: []ident.Group{partnerGroup}, Implicit: []ident.Group{partnerFenced},
	})
	p.Lookup = fakeLookup{at}
	return p
}

type affiliations = []model.Affiliation

func since(group ident.Group, at model.Instant) model.Affiliation {
	return model.Affiliation{Group: group, Since: at}
}

func remote(group ident.Group, status sipbody.Status) model.Affiliation {
	return model.Affiliation{Group: group, Since: 9, Remote: status}
}

var viaRegroup = model.Affiliation{Group: "regroup", ViaRegroup: true}

func userWith(radio, phone affiliations) *model.User {
	return &model.User{Clients: []model.Client{{ID: "radio", Affiliations: radio}, {ID: "phone", Affiliations: phone}}}
}

// summary writes reasons as "group:rule group:rule".
func summary(reasons []refuse.Reason) string {
	var words []string
	for _, why := range reasons {
		words = append(words, fmt.Sprintf("%s:%s", why.Group, why.Rule))
	}
	return strings.Join(words, " ")
}

// TS 23.280 10.8.3.1 and 10.8.3.2.2.
func TestMayAffiliate(t *testing.T) {
	for _, c := range []struct {
		group        ident.Group
		at           *geo.Point
		allowUnknown bool
		want         refuse.Rule
	}{
		{group: "a"},
		{group: "a", at: farNorth},
		{group: "none", want: refuse.RuleNoGroup},
		{group: inUnknownPlace, want: refuse.RuleNoDomain},
		{group: "disabled", want: refuse.RuleGroupDisabled},
		{group: "video", want: refuse.RuleNoService},
		{group: "others", want: refuse.RuleNotMember},
		{group: "fenced", at: inner},
		{group: "fenced", at: between, want: refuse.RuleNotPermitted},
		{group: "fenced", at: between, allowUnknown: true, want: refuse.RuleNotPermitted},
		{group: "fenced", want: refuse.RuleNoPosition},
		{group: "fenced", allowUnknown: true},
		{group: "permitted", want: refuse.RuleNoPosition},
		{group: "mandatory", want: refuse.RuleNoPosition},
		{group: "mandatory", at: between},
		{group: "mandatory", at: farNorth, want: refuse.RuleLeftArea},
		{group: partnerGroup},
		{group: partnerOther, want: refuse.RuleNotInProfile},
		{group: partnerFenced, at: inner},
		{group: partnerFenced, at: between, want: refuse.RuleNotPermitted},
	} {
		p := bobAt(nil, -1)
		p.AllowUnknownPosition = c.allowUnknown
		if got := p.MayAffiliate(c.group, c.at); got.Rule != c.want || got.Refused() && got.Group != c.group {
			t.Errorf("%+v at %v: got %+v", c, c.at, got)
		}
	}
}

// The owning server has neither the profile nor the position of a partner's user (TS 23.280 10.8.3.2.2).
func TestMayPartnerUserAffiliate(t *testing.T) {
	for _, c := range []struct {
		partner string
		group   ident.Group
		want    refuse.Rule
	}{
		{"police", "a", allowed},
		{"police", "fenced", allowed},
		{"police", "for-police", allowed},
		{"fire", "for-police", refuse.RulePartner},
		{"police", "closed", refuse.RulePartner},
		{"", "a", refuse.RulePartner},
		{"police", "none", refuse.RuleNoGroup},
		{"police", "disabled", refuse.RuleGroupDisabled},
		{"police", "video", refuse.RuleNoService},
		{"police", "others", refuse.RuleNotMember},
	} {
		p := bob(nil)
		p.Partner = c.partner
		if got := p.MayPartnerUserAffiliate(c.group); got.Rule != c.want {
			t.Errorf("%+v: got %+v", c, got)
		}
	}
}

// N2 counts distinct groups over all of a user's clients (TS 24.379 9.2.2.2.3).
func TestReplaceAffiliations(t *testing.T) {
	const now = 9
	oldA, oldB, oldC := since("a", 1), since("b", 2), since("c", 3)
	newA, newB := since("a", now), since("b", now)
	for name, c := range map[string]struct {
		n2                 int
		radio, phone, want affiliations
		wanted             []ident.Group
		refused            string
	}{
		"no limit":           {n2: -1, wanted: []ident.Group{"a", "b"}, want: affiliations{newA, newB}},
		"a limit of zero":    {n2: 0, wanted: []ident.Group{"a"}, refused: "a:n2"},
		"in the order asked": {n2: 1, wanted: []ident.Group{"b", "a"}, want: affiliations{newB}, refused: "a:n2"},
		"asked for twice":    {n2: 2, wanted: []ident.Group{"a", "a", "b"}, want: affiliations{newA, newB}},
		"an empty list":      {n2: 2, radio: affiliations{oldA, oldB}},
		"existing groups first": {
			n2: 2, radio: affiliations{oldC}, wanted: []ident.Group{"a", "b", "c"},
			want: affiliations{oldC, newA}, refused: "b:n2",
		},
		"a dropped group makes room": {
			n2: 1, radio: affiliations{oldA}, wanted: []ident.Group{"b"}, want: affiliations{newB},
		},
		"another client's group counts, but once": {
			n2: 1, phone: affiliations{oldA}, wanted: []ident.Group{"b", "a"}, want: affiliations{newA}, refused: "b:n2",
		},
		"a refused group does not count": {
			n2: 1, wanted: []ident.Group{"others", "a"}, want: affiliations{newA}, refused: "others:not-a-member",
		},
		"a regroup stays and does not count": {
			n2: 1, radio: affiliations{viaRegroup}, phone: affiliations{viaRegroup}, wanted: []ident.Group{"a"},
			want: affiliations{viaRegroup, newA},
		},
		"a partner's group is affiliating, and counts": {
			n2: 1, wanted: []ident.Group{partnerGroup, "a"},
			want: affiliations{remote(partnerGroup, sipbody.Affiliating)}, refused: "a:n2",
		},
		"the permitted area binds only a new affiliation": {
			n2: 2, radio: affiliations{since("fenced", 1)}, wanted: []ident.Group{"fenced", "permitted"},
			want: affiliations{since("fenced", 1)}, refused: "permitted:outside-permitted-area",
		},
	} {
		u := userWith(c.radio, c.phone)
		granted, refused := bobAt(between, c.n2).ReplaceAffiliations(u, &u.Clients[0], c.wanted, now)
		if !slices.Equal(granted, c.want) || summary(refused) != c.refused {
			t.Errorf("%s: granted %+v, refused %q", name, granted, summary(refused))
		}
	}
}

// TS 23.280 10.8.4.4 and 10.8.4.5.
func TestReviewAffiliations(t *testing.T) {
	fenced := affiliations{since("fenced", 1)}
	for name, c := range map[string]struct {
		n2                     int
		at                     *geo.Point
		radio, phone           affiliations
		radioLoses, phoneLoses string
	}{
		"one group at two clients": {n2: 1, radio: affiliations{since("a", 1)}, phone: affiliations{since("a", 2)}},
		"a lowered N2 ends the latest": {
			n2: 2, radio: affiliations{since("a", 1), since("c", 3)}, phone: affiliations{since("b", 2), since("c", 4)},
			radioLoses: "c:n2", phoneLoses: "c:n2",
		},
		"an ended group does not count": {
			n2: 1, radio: affiliations{since("others", 1), since("disabled", 2), since("none", 3), since("a", 4)},
			radioLoses: "others:not-a-member disabled:group-disabled none:group-unknown",
		},
		"a regroup is not reviewed":  {n2: 0, radio: affiliations{viaRegroup}},
		"outside the permitted area": {n2: 1, at: between, radio: fenced},
		"an unknown position":        {n2: 1, radio: fenced},
		"outside the mandatory area": {n2: 1, at: farNorth, radio: fenced, radioLoses: "fenced:outside-mandatory-area"},
		"a partner's permitted area binds only while affiliating": {
			n2: 1, at: between, radioLoses: "partner-fenced:outside-permitted-area",
			radio: affiliations{remote(partnerFenced, sipbody.Affiliating)},
			phone: affiliations{remote(partnerFenced, sipbody.Affiliated)},
		},
		"a partner's group left the profile": {
			n2: 1, radio: affiliations{remote(partnerOther, sipbody.Affiliated)}, radioLoses: "partner-other:not-in-profile",
		},
		"a local group's ID is now a partner's": {
			n2: 1, radio: affiliations{since(partnerGroup, 1)}, radioLoses: "partner:group-unknown",
		},
	} {
		ended := bobAt(c.at, c.n2).ReviewAffiliations(userWith(c.radio, c.phone))
		if summary(ended["radio"]) != c.radioLoses || summary(ended["phone"]) != c.phoneLoses {
			t.Errorf("%s: got %+v", name, ended)
		}
	}
}

func TestTheOwningServerReviewsNeitherN2NorAreas(t *testing.T) {
	p := bob(nil)
	p.Partner, p.Lookup = "police", fakeLookup{farNorth}
	u := userWith(affiliations{since("a", 1), since("fenced", 2), since("closed", 3)}, nil)
	u.Clients[0].OfPartner = true
	if got := summary(p.ReviewAffiliations(u)["radio"]); got != "closed:partner" {
		t.Errorf("got %q", got)
	}
}
