package sipbody

import "testing"

func TestOnlyASetIndicatorCounts(t *testing.T) {
	for body, want := range map[string]bool{
		`<emergency-ind type="Normal"><mcpttBoolean>true</mcpttBoolean></emergency-ind>`:  true,
		"<m:alert-ind>\n <m:mcvideoBoolean> 1 </m:mcvideoBoolean></m:alert-ind>":          true,
		`<emergency-ind>false</emergency-ind><imminentperil-ind>true</imminentperil-ind>`: true,
		`<emergency-ind>false</emergency-ind><binding-ind>true</binding-ind>`:             false,
		`<alert-ind-rcvd>true</alert-ind-rcvd>`:                                           false,
		`<alert-ind`:                                                                      false,
		``:                                                                                false,
	} {
		if got := LooksLikeEmergency(body); got != want {
			t.Errorf("%s: %v", body, got)
		}
	}
}
