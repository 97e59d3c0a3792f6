package sipmsg

import "testing"

func TestEqualURIs(t *testing.T) {
	for _, c := range []struct {
		a, b  string
		equal bool
	}{
		{"sip:%62ob@radio.example;transport=TCP", "SIP:bob@RADIO.example;Transport=tcp", true},
		{"sip:bob@h", "sip:bob@h;ob", true},
		{"sip:bob@h;line=1", "sip:bob@h;rinstance=2", true},
		{"sip:bob@h;transport=tcp;ob?a=1&b=2", "sip:bob@h;ob;transport=tcp?B=2&a=1", true},
		{"sip:bob@[2001:db8::1]:5070", "sip:bob@[2001:DB8:0::1]:5070", true},
		{"sip:a%3bb@h", "sip:a%3Bb@h", true},
		{"sip:a%3Bb@h", "sip:a;b@h", false},
		{"sip:bob@h", "sip:Bob@h", false},
		{"sip:bob@h", "sips:bob@h", false},
		{"sip:bob@h", "sip:bob:secret@h", false},
		{"sip:bob@h", "sip:bob@h:5060", false},
		{"sip:bob@h", "sip:bob@h;transport=udp", false},
		{"sip:bob@h", "sip:bob@h;maddr=192.0.2.1", false},
		{"sip:+1@h", "sip:+1@h;user=phone", false},
		{"sip:bob@h;line=1", "sip:bob@h;line=2", false},
		{"sip:bob@h", "sip:bob@h?subject=x", false},
		{"sip:bob%@h", "sip:bob%4@h", false},
	} {
		if EqualURIs(c.a, c.b) != c.equal || EqualURIs(c.b, c.a) != c.equal {
			t.Errorf("%s and %s: equal should be %v", c.a, c.b, c.equal)
		}
	}
}
