package sipbody

import (
	"strings"
	"testing"
)

func FuzzLooksLikeEmergency(f *testing.F) {
	f.Add("<a>alert-ind</a></", "<emergency-ind>false</emergency-ind>")
	f.Fuzz(func(t *testing.T, before, after string) {
		if !LooksLikeEmergency(before + "<alert-ind><b>true</b></alert-ind>" + after) {
			t.Error("the text around an alert hides it")
		}
		text := before + after
		if LooksLikeEmergency(text) && !strings.Contains(text, "true") && !strings.Contains(text, "1") {
			t.Error("nothing is set")
		}
	})
}
