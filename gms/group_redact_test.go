package gms

import (
	"strings"
	"testing"

	"mcxd/internal/mc/ident"
)

// Each case names the readers whose view has the text. Bob and Mia are members, and Eve is not.
func TestMemberPolicy(t *testing.T) {
	t.Parallel()
	const all = "bob mia eve"
	members := entry("bob") + entry("mia")
	inBobs := func(content string) string { return `<entry uri="` + id("bob") + `">` + content + "</entry>" }
	note := func(text string) string { return "<v:note>" + text + "</v:note>" }
	rule := func(conditions string) string { return ruleset(listRule("r", conditions)) }
	exceptMia := `<cp:identity><cp:many><cp:except id="` + id("mia") + `"/></cp:many></cp:identity>`
	for _, c := range []struct{ name, list, more, text, want string }{
		{"an entry", members, "", id("mia"), "mia"},
		{"an entry's settings", inBobs("<g:user-priority>7</g:user-priority>"), "", "user-priority", "bob"},
		{"the member's own ID in its entry", inBobs(note(id("bob"))), "", "v:note", "bob"},
		{"another's ID in an entry", inBobs(note(id("mia"))), "", "v:note", ""},
		{"another's ID in an entry's attribute", `<entry uri="` + id("bob") + `" v:by="tel:+1"/>`, "", "v:by", ""},
		{"an external list", `<external anchor="http://a.example/list"/>`, "", "external", ""},
		{"a setting", members, "<g:on-network-disabled/>", "on-network-disabled", all},
		{"text that names a member", members, note("ask " + id("mia")), "v:note", "mia"},
		{"text that names a non-member", members, note(id("eve")), "v:note", "eve"},
		{"text that names two users", members, note(id("bob") + " " + id("mia")), "v:note", ""},
		{"an ID without its scheme", members, note("zoe@other.example"), "v:note", ""},
		{"an escaped ID", members, note("sip%3Azoe%40host"), "v:note", ""},
		{"a telephone number", members, note("tel:+4930123"), "v:note", ""},
		{"words with an at sign", members, note("Ops@Night."), "v:note", all},
		{"the group's own ID", members, note(id("g")), "v:note", all},
		{"the group's aliases", members, `<x:aliases><x:alias uri="` + id("other") + `"/></x:aliases>`, "other", all},
		{"a rule for everyone", members, rule(""), `id="r"`, all},
		{"a rule for some users", members, rule(only("bob", "eve")), `id="r"`, "bob eve"},
		{"a user in that rule", members, rule(only("bob", "eve")), id("eve"), "eve"},
		{"a rule with an exception", members, rule(exceptMia), `id="r"`, all},
		{"that exception", members, rule(exceptMia), "cp:except", "mia"},
		{"a rule with an external list", members, rule("<ocp:external-list/>"), `id="r"`, ""},
		{"an unknown condition that names a user", members, rule(note(id("bob"))), `id="r"`, ""},
		{"a regroup's requestor", "", regrouped("mia"), id("mia"), ""},
		{"the requestor's replacement", "", regrouped("mia"), anonymous, all},
		{"a regroup's constituents", "", regrouped("mia"), id("h"), all},
	} {
		template := memberTemplate(groupID("g"), groupXML("g", c.list, c.more))()
		var readers []string
		for name := range strings.FieldsSeq(all) {
			if strings.Contains(template.View([]ident.User{ident.User(id(name))}), c.text) {
				readers = append(readers, name)
			}
		}
		if got := strings.Join(readers, " "); got != c.want {
			t.Errorf("%s is shown to %q, want %q", c.name, got, c.want)
		}
		if !strings.Contains(groupXML("g", c.list, c.more)+anonymous, c.text) {
			t.Errorf("%s: the document does not have %q", c.name, c.text)
		}
	}
}
