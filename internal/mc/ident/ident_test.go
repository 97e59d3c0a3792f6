package ident

import (
	"strings"
	"testing"
)

func TestSpellingsOfOneIdentityAreEqual(t *testing.T) {
	for text, want := range map[string]URI{
		"sip:alice@mcx.example":                  "sip:alice@mcx.example",
		"SIP:%61lice@MCX.Example;user=phone?x=y": "sip:alice@mcx.example",
		"sips:alice:secret@mcx.example":          "sip:alice@mcx.example",
		"sip:Alice@mcx.example:05060":            "sip:Alice@mcx.example:5060",
		"sip:a%2fb%40c@h":                        "sip:a/b%40c@h",
		"sip:zoë@h":                              "sip:zo%C3%AB@h",
		"sip:psi.mcx.example":                    "sip:psi.mcx.example",
		"sip:a@[0:0::1]:5060":                    "sip:a@[::1]:5060",
		"tel:+1-(555)-010.0;x=1":                 "tel:+15550100",
		"tel:0100;phone-context=MCX.example":     "tel:0100;phone-context=mcx.example",
	} {
		if got, err := ParseURI(" " + text + "\n"); got != want || err != nil {
			t.Errorf("ParseURI(%q) = %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestBadIdentitiesAreRefused(t *testing.T) {
	for _, text := range []string{
		"", "alice", "sip:", "sip:@h", "sip:a@", "sip:a@h:99999", "sip:a@h:0", "sip:a b@h", "sip:a@h\r\nX: y",
		"sip:a@h;x=\r\ny", "sip:a%6@h", "sip:a@[::1", "sip:a@b@c", "tel:", "tel:+1x2", "urn:uuid:1", "sip:<a>@h",
		"sip:" + strings.Repeat("a", MaxLength) + "@h",
	} {
		if got, err := ParseURI(text); err == nil {
			t.Errorf("ParseURI(%q) = %q; want an error", text, got)
		}
	}
}

func TestParts(t *testing.T) {
	for uri, want := range map[URI][2]string{
		"sip:a@h.example:5060": {"a", "h.example"},
		"sip:h.example":        {"", "h.example"},
		"sip:a@[::1]":          {"a", "[::1]"},
		"tel:+1":               {"+1", ""},
	} {
		if got := [2]string{uri.Name(), uri.Domain()}; got != want {
			t.Errorf("%s: name and domain are %q; want %q", uri, got, want)
		}
	}
}

func FuzzCanonicalFormIsStable(f *testing.F) {
	f.Add("SIP:%61lice@MCX.Example:5060;user=phone")
	f.Add("tel:01-00;phone-context=+1")
	f.Fuzz(func(t *testing.T, text string) {
		once, err := ParseURI(text)
		if err != nil || len(once) > MaxLength {
			return
		}
		if twice, err := ParseURI(string(once)); twice != once {
			t.Fatalf("%q gives %q, which gives %q, %v", text, once, twice, err)
		}
	})
}
