package mask

import (
	"strings"
	"testing"
)

// FuzzMask checks that credentials are masked whatever is around them, and that bytes change only into asterisks.
func FuzzMask(f *testing.F) {
	for _, sample := range samples {
		text, _ := read(sample)
		f.Add(text, text)
	}
	const secret = "5ecre7-5ecre7-5ecre7"
	f.Fuzz(func(t *testing.T, before, after string) {
		for _, line := range []string{
			"Authorization: Bearer " + secret, `Authorization: Digest response="` + secret + `"`,
			"<mcptt-access-token><mcpttString>" + secret + "</mcpttString></mcptt-access-token>",
			`{"password":"` + secret + `"}`,
		} {
			text := before + "\r\n" + line + "\r\n" + after
			masked := []byte(text)
			if Mask(masked); strings.Contains(string(masked[len(before):][:len(line)+2]), secret[:6]) {
				t.Errorf("the secret is in %q", masked)
			}
			for i, c := range masked {
				if c != text[i] && (c != '*' || text[i] == '\n') {
					t.Fatalf("%q became %q", text, masked)
				}
			}
		}
	})
}
