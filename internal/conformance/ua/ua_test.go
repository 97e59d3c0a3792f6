package ua

import (
	"strings"
	"testing"
)

func TestMatch(t *testing.T) {
	for _, c := range []struct {
		pattern, text string
		want          bool
	}{
		{"a", "a", true}, {"a", "ab", false}, {"a*", "ab", true}, {"*b*", "abc", true},
		{"*b*a*", "abc", false}, {"ab*bc", "abc", false}, {"", "a", false},
	} {
		if Match(c.pattern, c.text) != c.want {
			t.Errorf("Match(%q, %q) is not %v", c.pattern, c.text, c.want)
		}
	}
}

func TestCodes(t *testing.T) {
	if lat, lon := Codes(51.5, -0.12); lat != 4800147 || lon != 16771623 {
		t.Errorf("51.5 N, 0.12 W is %d, %d", lat, lon)
	}
}

func TestPresenceIsReadStrictly(t *testing.T) {
	const good = `<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:mcpttPI10="urn:3gpp:ns:mcpttPresInfo:1.0" ` +
		`entity="e"><tuple id="c"><status>` +
		`<mcpttPI10:affiliation group="g" status="affiliated" expires="2999-01-01T00:00:00Z"/>` +
		`</status></tuple></presence>`
	svc := Services[0]
	if p, err := svc.ReadPresence(good); err != nil || p.State.String() != "c = g" {
		t.Fatalf("got %v, %v", p, err)
	}
	affiliating := strings.Replace(good, `"affiliated"`, `"affiliating"`, 1)
	if p, err := svc.ReadPresence(affiliating); err != nil || p.State.String() != "c = g(affiliating)" {
		t.Errorf("a waiting affiliation gives %v, %v", p, err)
	}
	for old, wrong := range map[string]string{
		"mcpttPresInfo": "mcdataPresInfo", `"affiliated"`: `"joined"`, "2999": "2001", `id="c"`: "",
	} {
		if _, err := svc.ReadPresence(strings.Replace(good, old, wrong, 1)); err == nil {
			t.Errorf("%q passes for %q", wrong, old)
		}
	}
}
