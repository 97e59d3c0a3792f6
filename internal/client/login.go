package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/net/html"
	"golang.org/x/oauth2"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// Login is an OpenID Connect login by the code flow with PKCE (TS 24.482).
type Login struct {
	Issuer, ClientID, Redirect string
	Service                    service.ID
	// With a Password the provider's form is filled in. Without, a browser must do that.
	Name, Password string
	TLS            *tls.Config
	Timeout        time.Duration
	Out            io.Writer
}

// Run returns the access token, and the MC ID that the ID token has for the service.
func (l Login) Run(ctx context.Context) (access string, user ident.User, err error) {
	jar, _ := cookiejar.New(nil) // It cannot fail without options.
	web := &http.Client{
		Jar: jar, Timeout: l.Timeout,
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: l.TLS},
	}
	defer web.CloseIdleConnections()
	ctx = oidc.ClientContext(ctx, web)
	provider, err := oidc.NewProvider(ctx, l.Issuer)
	if err != nil {
		return "", "", fmt.Errorf("discovery at %s: %s", l.Issuer, printable(err.Error()))
	}
	config := &oauth2.Config{
		ClientID: l.ClientID, Endpoint: provider.Endpoint(), RedirectURL: l.Redirect,
		Scopes: append(token.ScopesOf(l.Service), oidc.ScopeOpenID),
	}
	config.Endpoint.AuthStyle = oauth2.AuthStyleInParams
	state, nonce, verifier := rand.Text(), rand.Text(), oauth2.GenerateVerifier()
	start := func() string {
		return config.AuthCodeURL(state, oidc.Nonce(nonce), oauth2.S256ChallengeOption(verifier),
			oauth2.SetAuthURLParam("acr_values", "3gpp:acr:password"), oauth2.SetAuthURLParam("login_hint", l.Name))
	}
	var answer url.Values
	if l.Password != "" {
		answer, err = l.fillIn(ctx, *web, start())
	} else {
		answer, err = l.awaitBrowser(ctx, config, state, start)
	}
	switch {
	case err != nil:
		return "", "", err
	case answer.Has("error"):
		reason := answer.Get("error") + ": " + answer.Get("error_description")
		return "", "", errors.New(printable("refused with " + reason))
	case answer.Get("state") != state:
		return "", "", errors.New("the provider's answer has another state than the request")
	}
	tokens, err := config.Exchange(ctx, answer.Get("code"), oauth2.VerifierOption(verifier))
	if err != nil {
		return "", "", errors.New(printable(err.Error()))
	}
	raw, _ := tokens.Extra("id_token").(string)
	id, err := provider.Verifier(&oidc.Config{ClientID: l.ClientID}).Verify(ctx, raw)
	if err != nil {
		return "", "", fmt.Errorf("the ID token: %w", err)
	}
	user, err = l.userOf(id, nonce)
	return tokens.AccessToken, user, err
}

func (l Login) userOf(id *oidc.IDToken, nonce string) (ident.User, error) {
	var claims map[string]any
	if id.Nonce != nonce || id.Claims(&claims) != nil {
		return "", errors.New("the ID token has another nonce than the request")
	}
	name := l.Service.String() + "_id"
	claim, _ := claims[name].(string)
	if claim == "" {
		return "", fmt.Errorf("the ID token has no %s, so the user lacks that service", name)
	}
	return ident.ParseUser(claim)
}

// awaitBrowser receives the redirect on a loopback port (RFC 8252 7.3).
func (l Login) awaitBrowser(
	ctx context.Context, config *oauth2.Config, state string, start func() string,
) (url.Values, error) {
	redirect, err := url.Parse(l.Redirect)
	if err != nil || redirect.Scheme != "http" ||
		redirect.Hostname() != "localhost" && !net.ParseIP(redirect.Hostname()).IsLoopback() {
		return nil, errors.New("a browser can come back only to a redirect URI such as http://127.0.0.1/callback: " +
			"use one, or give --password")
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(redirect.Hostname(), cmp.Or(redirect.Port(), "0")))
	if err != nil {
		return nil, err
	}
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	redirect.Host = net.JoinHostPort(redirect.Hostname(), port)
	config.RedirectURL = redirect.String()

	answers := make(chan url.Values, 1)
	server := &http.Server{ReadHeaderTimeout: l.Timeout}
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Get("state") != state {
			http.NotFound(w, r)
			return
		}
		fmt.Fprintln(w, "Close this page and go back to mcxd client.")
		select {
		case answers <- r.URL.Query():
		default:
		}
	})
	go server.Serve(listener) //nolint:errcheck // It ends with the shutdown below.
	defer func() {
		grace, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = server.Shutdown(grace) // A browser may hold a spare connection open.
		_ = server.Close()
	}()
	fmt.Fprintf(l.Out, "open this in a browser to log in:\n%s\n", printable(start()))
	select {
	case answer := <-answers:
		return answer, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// fillIn does what a user with a browser would, at a provider whose login is one form.
func (l Login) fillIn(ctx context.Context, web http.Client, start string) (answer url.Values, err error) {
	web.CheckRedirect = func(next *http.Request, earlier []*http.Request) error {
		if strings.HasPrefix(next.URL.String(), l.Redirect) {
			answer = next.URL.Query()
		}
		if answer != nil || len(earlier) > 10 {
			return http.ErrUseLastResponse
		}
		return nil
	}
	page, err := l.fetch(ctx, &web, http.MethodGet, start, nil)
	if err == nil && answer == nil && page.action != "" {
		page, err = l.fetch(ctx, &web, http.MethodPost, page.action, page.fields)
	}
	if err == nil && answer == nil {
		err = errors.New(printable("the login page answered " + page.status + ": " +
			cmp.Or(page.alert, "check the password, or leave it out to use a browser")))
	}
	return answer, err
}

// loginPage holds a page's login form, filled in, and the error that the page shows.
type loginPage struct {
	status, action, alert string
	fields                url.Values
}

func (l Login) fetch(
	ctx context.Context, web *http.Client, method, address string, form url.Values,
) (*loginPage, error) {
	request, err := http.NewRequestWithContext(ctx, method, address, strings.NewReader(form.Encode()))
	if err != nil {
		return nil, err
	}
	if form != nil {
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	response, err := web.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	root, err := html.Parse(io.LimitReader(response.Body, 1<<20))
	if err != nil {
		return nil, err
	}
	page := &loginPage{status: response.Status}
	for node := range root.Descendants() {
		if node.Type == html.TextNode && attribute(node.Parent, "role") == "alert" {
			page.alert += node.Data
		}
		if node.Type == html.ElementNode && node.Data == "form" && page.action == "" {
			fields, isLogin := l.fill(node)
			if action, err := response.Request.URL.Parse(attribute(node, "action")); isLogin && err == nil {
				page.action, page.fields = action.String(), fields
			}
		}
	}
	return page, nil
}

func (l Login) fill(form *html.Node) (fields url.Values, isLogin bool) {
	fields = url.Values{}
	for node := range form.Descendants() {
		name := attribute(node, "name")
		if node.Data != "input" || name == "" {
			continue
		}
		switch attribute(node, "type") {
		case "password":
			fields.Set(name, l.Password)
			isLogin = true
		case "", "text", "email":
			fields.Set(name, l.Name)
		case "hidden":
			fields.Set(name, attribute(node, "value"))
		}
	}
	return fields, isLogin
}

func attribute(node *html.Node, name string) string {
	for _, a := range node.Attr {
		if a.Key == name {
			return a.Val
		}
	}
	return ""
}
