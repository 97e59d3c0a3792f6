package config

import (
	"strings"
	"testing"

	"mcxd/internal/auth/accounts"
)

func TestLoginSettings(t *testing.T) {
	equal(t, input{}.mustLoad(t).Login.Limits, accounts.DefaultLimits)
	equal(t, input{variables: "MCXD_DEMO=1", file: `login.clients: {radio: "a.b:/c"}`}.mustLoad(t).Login.Clients,
		map[string][]string{"radio": {"a.b:/c"}, "mcxd-client": {"http://127.0.0.1/callback"}})
	for clients, want := range map[string]string{
		`[radio]`: "expected a map", `{radio: }`: "no redirect URI", `{radio: [/back]}`: "not a redirect URI",
		`{radio: ["javascript:x"]}`:       "not a redirect URI",
		`{radio: ["https://*.example/"]}`: "no wildcard", `{radio: ["a:b"], radio: ["a:c"]}`: "listed twice",
	} {
		_, _, err := Load(nil, []string{"MCXD_LOGIN_CLIENTS=" + clients})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", clients, err)
		}
	}
}
