package ident

import "testing"

func FuzzAPlainURIIsCanonical(f *testing.F) {
	for _, nearlyPlain := range []string{
		"sip:a;b?c@mcx.example", "sip:a:b@c", "sip:a@B", "sip:a@b@c", "sip:@b", "sip:a@", "sip:a@b:05", "sip:%61@b",
	} {
		f.Add(nearlyPlain)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if canonical, err := canonicalURI(text); isPlainSIP(text) && string(canonical) != text {
			t.Fatalf("%q passes for canonical, but is %q: %v", text, canonical, err)
		}
	})
}
