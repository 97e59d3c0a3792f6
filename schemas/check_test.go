package schemas

import (
	"strings"
	"testing"
)

func TestCheck(t *testing.T) {
	const misspelt = "<g:protect-medai/>"
	for _, c := range []struct{ source, warning, err string }{
		{source: group(`<list><entry uri="sip:a@x"/></list>`)},
		{source: group(misspelt), warning: "did you mean <protect-media>?"},
		{source: group("<list><entry/></list>" + misspelt), err: "line 2: <entry>: attribute uri is required"},
		{source: group("<list>"), err: "line 2: expected </list>"},
		{source: "", err: "there is no root element"},
	} {
		warnings, err := Check([]byte(c.source))
		if (err != nil) != (c.err != "") || err != nil && !strings.Contains(err.Error(), c.err) {
			t.Errorf("%s: got the error %v, want %q", c.source, err, c.err)
		}
		if got := strings.Join(warnings, "\n"); (got != "") != (c.warning != "") || !strings.Contains(got, c.warning) {
			t.Errorf("%s: got the warnings %q, want %q", c.source, got, c.warning)
		}
	}
}
