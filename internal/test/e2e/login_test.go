package e2e

import (
	"errors"
	"html"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

// app is an OpenID Connect client. It is built from libraries other than those of the server's login.
type app struct {
	oauth2.Config
	t        *testing.T
	server   *harness.Server
	provider *oidc.Provider
	verifier string
}

func newApp(t *testing.T, settings map[string]string) *app {
	t.Parallel()
	settings["login.clients"] = `{radio: ["org.example.radio:/done", "http://127.0.0.1/back?app=1"], ` +
		`other: ["https://other.example/"]}`
	server := harness.Start(t, harness.Options{Demo: true, Settings: settings})
	a := &app{t: t, server: server, verifier: oauth2.GenerateVerifier()}
	var err error
	if a.provider, err = oidc.NewProvider(t.Context(), a.server.HTTP); err != nil {
		t.Fatal(err)
	}
	a.Config = oauth2.Config{
		ClientID: "radio", RedirectURL: "org.example.radio:/done", Endpoint: a.provider.Endpoint(),
		Scopes: []string{
			"openid", "3gpp:mc:ptt_service", "3gpp:mc:ptt_group_management_service", "mcxd_admin",
		},
	}
	a.Endpoint.AuthStyle = oauth2.AuthStyleInParams
	return a
}

type responseHead struct {
	Status     string
	StatusCode int
	Header     http.Header
}

// browse gets a page, or posts a form, and follows no redirect.
func (a *app) browse(address string, form url.Values) (responseHead, string) {
	a.t.Helper()
	method := map[bool]string{true: http.MethodGet, false: http.MethodPost}[form == nil]
	request, _ := http.NewRequestWithContext(a.t.Context(), method, address, strings.NewReader(form.Encode()))
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	request.Close = true
	response, err := http.DefaultTransport.RoundTrip(request)
	if err != nil {
		a.t.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return responseHead{response.Status, response.StatusCode, response.Header}, string(body)
}

func (a *app) start(options ...oauth2.AuthCodeOption) string {
	return a.AuthCodeURL("s t&ate",
		append([]oauth2.AuthCodeOption{oauth2.S256ChallengeOption(a.verifier), oidc.Nonce("once")}, options...)...)
}

func (a *app) submit(name, password string) (responseHead, string) {
	a.t.Helper()
	_, page := a.browse(a.start(), nil)
	action := regexp.MustCompile(`action="(.*?)"`).FindStringSubmatch(page)
	if action == nil {
		a.t.Fatalf("no form in:\n%s", page)
	}
	return a.browse(a.Endpoint.AuthURL+html.UnescapeString(action[1]),
		url.Values{"username": {name}, "password": {password}})
}

func (a *app) code(name string) string {
	a.t.Helper()
	response, page := a.submit(name, name+"-demo")
	back, err := url.Parse(response.Header.Get("Location"))
	if err != nil || !strings.HasPrefix(back.String(), a.RedirectURL) || back.Query().Get("state") != "s t&ate" {
		a.t.Fatalf("got %s to %v:\n%s", response.Status, back, page)
	}
	return back.Query().Get("code")
}

func (a *app) exchange(code string) (*oauth2.Token, error) {
	return a.Exchange(a.t.Context(), code, oauth2.VerifierOption(a.verifier))
}

func (a *app) refresh(old *oauth2.Token) (*oauth2.Token, error) {
	return a.TokenSource(a.t.Context(), &oauth2.Token{RefreshToken: old.RefreshToken}).Token()
}

func (a *app) granted(tokens *oauth2.Token, err error) *oauth2.Token {
	a.t.Helper()
	if err != nil {
		a.t.Fatal(err)
	}
	return tokens
}

// refused returns a function that checks that a grant was refused, with these words in the reason.
func (a *app) refused(words string) func(*oauth2.Token, error) {
	return func(_ *oauth2.Token, err error) {
		a.t.Helper()
		r, ok := errors.AsType[*oauth2.RetrieveError](err)
		if !ok || r.ErrorCode != "invalid_grant" || !strings.Contains(r.ErrorDescription, words) {
			a.t.Errorf("got %v, want invalid_grant with %q", err, words)
		}
	}
}

func TestLoginGivesTokensThatWork(t *testing.T) {
	a := newApp(t, map[string]string{})
	s, bob := a.server, harness.URI("bob")
	initial := s.Call(http.MethodGet, "/xcap-root/org.3gpp.mcptt.ue-init-config/users/sip:ue@x/sip:ue@x", "", "")
	needInOrder(t, initial.Body, ">"+a.Endpoint.AuthURL+"<", ">"+a.Endpoint.TokenURL+"<")

	tokens := a.granted(a.exchange(a.code("bob")))
	raw, _ := tokens.Extra("id_token").(string)
	id, err := a.provider.Verifier(&oidc.Config{ClientID: "radio"}).Verify(t.Context(), raw)
	var claims map[string]any
	if err != nil || id.Claims(&claims) != nil || id.Nonce != "once" || id.Subject != bob ||
		claims["mcptt_id"] != bob || claims["acr"] != "3gpp:acr:password" {
		t.Fatalf("the ID token: %v, %v", err, claims)
	}
	info, err := a.provider.UserInfo(t.Context(), oauth2.StaticTokenSource(tokens))
	if err != nil || info.Subject != bob {
		t.Errorf("UserInfo: %v, %v", info, err)
	}
	if scope := tokens.Extra("scope"); scope != strings.Join(a.Scopes[:3], " ") {
		t.Errorf("the scope is %v", scope)
	}

	agent := s.NewAgent(harness.UDP)
	radio, video := agent.NewClient("mcptt", "bob", "radio"), agent.NewClient("mcvideo", "bob", "camera")
	radio.Do(radio.Register(raw), 403)
	radio.Do(radio.Register(tokens.AccessToken), 200)
	video.Do(video.Authorise(tokens.AccessToken), 403)
	group := "/xcap-root/org.openmobilealliance.groups/global/byGroupID/" + harness.URI("fire-north")
	for _, c := range []struct {
		path, token string
		status      int
	}{
		{group, tokens.AccessToken, 200}, {group, raw, 401},
		// Alice has every right, and is an admin of the console.
		{
			"/api/v1/groups/" + harness.URI("fire-north") + "/dynamic-data",
			a.granted(a.exchange(a.code("alice"))).AccessToken,
			403,
		},
	} {
		if reply := s.Call(http.MethodGet, c.path, c.token, ""); reply.Status() != c.status {
			t.Errorf("want %d for %s, got:\n%s", c.status, c.path, reply)
		}
	}
	if log := s.Log(); strings.Contains(log, tokens.RefreshToken) || strings.Contains(log, "bob-demo") {
		t.Errorf("a secret is in the log:\n%s", log)
	}
	export := s.Call(http.MethodGet, "/api/v1/export", s.AdminToken(), "").Body
	if !strings.Contains(export, "login/") || strings.Contains(export, "login-key/") {
		t.Error("an export must have the logins, but not the key of ID tokens")
	}
}

func TestLoginRefusals(t *testing.T) {
	a := newApp(t, map[string]string{})
	for change, want := range map[string]string{
		"client_id=<b>":                                "400 ",
		"redirect_uri=https://other.example/":          "400 ",
		"redirect_uri=org.example.radio:/done/x":       "400 ",
		"redirect_uri=http://127.0.0.1:9/else":         "400 ",
		"redirect_uri=http://127.0.0.1.example/back":   "400 ",
		"redirect_uri=http://127.0.0.1:9/back?app=1#x": "400 ",
		"redirect_uri=http://127.0.0.1:9/back?app=1":   "200 ",
		`login_hint="><b>`:                             "200 ",
		"code_challenge=":                              "302 invalid_request",
		"code_challenge_method=plain":                  "302 invalid_request",
		"response_type=token":                          "302 unsupported_response_type",
		"scope=profile":                                "302 invalid_scope",
		"prompt=none":                                  "302 login_required",
	} {
		name, value, _ := strings.Cut(change, "=")
		response, page := a.browse(a.start(oauth2.SetAuthURLParam(name, value)), nil)
		back, _ := url.Parse(response.Header.Get("Location"))
		got := response.Status[:4] + back.Query().Get("error")
		if got != want || strings.Count(page, "<b>") > strings.Count(page, "</b>") {
			t.Errorf("%s: got %s, want %s:\n%s", change, got, want, page)
		}
		if page != "" && !strings.Contains(response.Header.Get("Content-Security-Policy"), "frame-ancestors 'none'") {
			t.Errorf("%s: the page can be framed", change)
		}
	}
	if response, _ := a.browse(a.start()+"&username=bob&password=bob-demo", nil); response.StatusCode != http.StatusOK {
		t.Errorf("a password in the URL got %s", response.Status)
	}

	code, thief := a.code("bob"), *a
	thief.verifier = oauth2.GenerateVerifier()
	a.refused("code_verifier")(thief.exchange(code))
	a.refused("code_verifier")(a.Exchange(t.Context(), code))
	a.refused("that is a code")(a.refresh(&oauth2.Token{RefreshToken: code}))
	thief.verifier, thief.RedirectURL = a.verifier, "http://127.0.0.1/back?app=1"
	a.refused("redirect_uri")(thief.exchange(code))
	thief.RedirectURL, thief.ClientID = a.RedirectURL, "other"
	a.refused("unknown")(thief.exchange(code))
	tokens := a.granted(a.exchange(code))
	if response, body := a.browse(a.Endpoint.TokenURL, url.Values{
		"grant_type": {"refresh_token"}, "client_id": {"radio"}, "refresh_token": {tokens.RefreshToken},
		"scope": {"3gpp:mc:video_service"},
	}); response.StatusCode != http.StatusBadRequest || !strings.Contains(body, "invalid_scope") {
		t.Errorf("a wider scope got %s %s", response.Status, body)
	}
	a.refused("used before")(a.exchange(code))
	a.refused("unknown")(a.refresh(tokens))
}

func TestRefreshTokens(t *testing.T) {
	a := newApp(t, map[string]string{})
	s := a.server
	logIn := func(name string) *oauth2.Token { return a.granted(a.exchange(a.code(name))) }
	first, alice, carol, code := logIn("bob"), logIn("alice"), logIn("carol"), a.code("bob")
	second := a.granted(a.refresh(first))

	s.Set("sip.passwords", `{"sip:alice@mcx.example": changed}`)
	s.Restart()
	http.DefaultClient.CloseIdleConnections()
	third, revoked := a.granted(a.refresh(second)), a.granted(a.exchange(code))
	a.refused("password has changed")(a.refresh(alice))
	a.refused("used before")(a.refresh(second))
	a.refused("unknown")(a.refresh(third))
	a.browse(s.HTTP+"/oidc/revoke", url.Values{"client_id": {"radio"}, "token": {revoked.RefreshToken}})
	a.refused("revoked")(a.refresh(revoked))

	var profile document.ProfileSpec
	profile.User, profile.Preselected, profile.Disabled = ident.User(harness.URI("carol")), true, true
	s.PutProfile(profile, service.MCPTT)
	carol = a.granted(a.refresh(carol))
	radio := s.NewAgent(harness.UDP).NewClient("mcptt", "carol", "radio")
	radio.Do(radio.Register(carol.AccessToken), 403)
	s.PutProfile(profile, service.MCVideo)
	s.Delete(profile.Path(service.MCData))
	response, page := a.submit("carol", "carol-demo")
	if response.StatusCode != http.StatusForbidden || !strings.Contains(page, "disabled") {
		t.Errorf("a disabled user got %s:\n%s", response.Status, page)
	}
	profile.Disabled = false
	s.PutProfile(profile, service.MCPTT)
	a.refused("unknown")(a.refresh(carol))

	oldest := logIn("bob")
	for range 32 {
		code = a.code("bob")
	}
	a.refused("unknown")(a.refresh(oldest))
	a.granted(a.exchange(code))
}

func TestOneLimitOnGuessingForEveryLogin(t *testing.T) {
	a := newApp(t, map[string]string{"login.max_failures": "3", "xcap.digest": "true"})
	agent := a.server.NewAgent(harness.UDP)
	bob := agent.NewClient("mcptt", "bob", "radio")
	testenv.Program(t, "curl")
	curl := func(password string) string {
		return shellIn(t, "", `curl -si --noproxy '*' --digest -u "$USER" "$URL"`,
			"USER=bob:"+password, "URL="+a.server.XCAP+"/xcap-caps/global/index")
	}
	bob.Password = "guess"
	if refusal := bob.Do(bob.Register(""), 403); refusal.Get("Retry-After") != "" {
		t.Errorf("the first failure got:\n%s", refusal)
	}
	needInOrder(t, curl("guess"), " 401 ", " 401 ")
	response, page := a.submit("bob", "guess")
	if response.StatusCode != http.StatusForbidden || !strings.Contains(page, "password is wrong") {
		t.Errorf("a wrong password got %s:\n%s", response.Status, page)
	}

	bob.Password = "bob-demo"
	needInOrder(t, bob.Do(bob.Register(""), 403).String(), "too many failed logins", "Retry-After: ")
	needInOrder(t, curl("bob-demo"), " 429 ", "Retry-After: ")
	response, _ = a.submit("bob", "bob-demo")
	if response.StatusCode != http.StatusTooManyRequests || response.Header.Get("Retry-After") == "" {
		t.Errorf("the fourth login got %s", response.Status)
	}
	a.server.AwaitLog(harness.Fields{"rule": "login-limit", "user": bob.User})
	alice := agent.NewClient("mcptt", "alice", "radio")
	alice.Do(alice.Register(""), 200)
}
