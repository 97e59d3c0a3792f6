package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"testing"

	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

func overwrite(t *testing.T, file, with string) {
	t.Helper()
	text, err := os.ReadFile(with)
	if err == nil {
		err = os.WriteFile(file, text, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// pemFiles are a server's own copies of its certificate, its key and the root that it trusts.
type pemFiles struct{ cert, key, root string }

func newPEMFiles(t *testing.T, authority *testenv.Authority, name string) pemFiles {
	folder := t.TempDir()
	f := pemFiles{folder + "/cert.pem", folder + "/key.pem", folder + "/root.pem"}
	f.renew(t, authority, name)
	return f
}

func (f pemFiles) renew(t *testing.T, authority *testenv.Authority, name string) {
	issued := authority.Issue(t, name)
	overwrite(t, f.cert, issued.CertFile)
	overwrite(t, f.key, issued.KeyFile)
	overwrite(t, f.root, authority.CertFile)
}

// options asks for mutual TLS on both listeners.
func (f pemFiles) options(domain string) harness.Options {
	settings := map[string]string{"sip.tls.ca": f.root, "http.tls.require_client_cert": "true"}
	for _, section := range []string{"sip.tls.", "http.tls."} {
		settings[section+"listen"], settings[section+"client_ca"] = "127.0.0.1:0", f.root
		settings[section+"cert"], settings[section+"key"] = f.cert, f.key
	}
	return harness.Options{Domain: domain, Demo: domain == harness.Domain, Settings: settings}
}

// tlsClient returns a function that sends a request on a new connection, and returns the start of the response.
// It resumes its TLS session where the server lets it.
func tlsClient(t *testing.T, issuer, trusted *testenv.Authority) func(to netip.AddrPort, request string) string {
	own := issuer.Issue(t, "client.example").TLS
	config := &tls.Config{
		RootCAs: trusted.Pool, ClientSessionCache: tls.NewLRUClientSessionCache(4),
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &own, nil },
	}
	return func(to netip.AddrPort, request string) string {
		conn, err := tls.Dial("tcp", to.String(), config)
		if err != nil {
			return err.Error()
		}
		defer conn.Close()
		start := make([]byte, len("HTTP/1.1 200"))
		if _, err = io.WriteString(conn, request); err == nil {
			_, err = io.ReadFull(conn, start)
		}
		return fmt.Sprint(string(start), err)
	}
}

func TestSIGHUPReloadsTheListenersCertificates(t *testing.T) {
	t.Parallel()
	former, next := testenv.NewAuthority(t), testenv.NewAuthority(t)
	files := newPEMFiles(t, former, harness.Domain)
	server := harness.Start(t, files.options(harness.Domain))
	server.Authority = former
	connected := server.NewAgent(harness.TLS).NewClient("mcptt", "bob", "radio")
	connected.LogOn()

	probes := map[netip.AddrPort]string{
		server.HTTPS: "GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n",
		server.SIPS: "OPTIONS sip:" + harness.Domain + " SIP/2.0\r\n" +
			"Via: SIP/2.0/TLS 127.0.0.1;branch=z9hG4bKUNIQUE\r\n" +
			"From: <sip:a@b>;tag=1\r\nTo: <sip:" + harness.Domain + ">\r\nCall-ID: UNIQUE\r\nCSeq: 1 OPTIONS\r\n" +
			"Max-Forwards: 70\r\nContent-Length: 0\r\n\r\n",
	}
	gets := func(client func(netip.AddrPort, string) string, want string) {
		t.Helper()
		for to, probe := range probes {
			request := strings.ReplaceAll(probe, "UNIQUE", harness.Unique())
			if got := client(to, request); !strings.Contains(got, want) {
				t.Errorf("%.7s got %q, want %q", probe, got, want)
			}
		}
	}
	resuming := tlsClient(t, former, former)
	gets(resuming, " 200")

	// The key does not fit the certificate, and the root is gone.
	overwrite(t, files.key, next.KeyFile)
	overwrite(t, files.root, os.DevNull)
	server.Reload()
	for _, setting := range []string{"sip.tls.cert", "sip.tls.client_ca", "sip.tls.ca", "http.tls.cert"} {
		server.AwaitLog(harness.Fields{"level": "warn", "setting": setting, "message": "cannot reload*"})
	}
	gets(tlsClient(t, former, former), " 200")

	files.renew(t, next, harness.Domain)
	server.Reload()
	gets(tlsClient(t, next, next), " 200")
	gets(tlsClient(t, former, next), "tls: ")
	gets(resuming, "tls: ")
	connected.Do(connected.Affiliate("1", harness.URI("fire-north")), 200)
}

// The partner trusts only the next authority, and its own certificate is from there.
func TestSIGHUPReloadsWhatAPartnerIsReachedWith(t *testing.T) {
	t.Parallel()
	next := testenv.NewAuthority(t)
	files := newPEMFiles(t, testenv.NewAuthority(t), harness.Domain)
	home := harness.Start(t, files.options(harness.Domain))
	knows := func(at *harness.Server) string {
		return fmt.Sprintf(`[{domain: %s, sip: "sips:%s", xcap: "https://%s/xcap-root"}]`, at.Domain, at.SIPS, at.HTTPS)
	}
	options := newPEMFiles(t, next, harness.PartnerDomain).options(harness.PartnerDomain)
	options.Settings["partners"] = knows(home)
	partner := harness.Start(t, options)
	home.Set("partners", knows(partner))
	home.Restart()
	s := populate(t, home, partner)
	read := func() int {
		const path = "/xcap-root/org.openmobilealliance.groups/global/byGroupID/"
		return home.Call("GET", path+partnersGroup, home.Token(s.bob.User), "").Status()
	}
	if status := read(); status < 500 {
		t.Fatalf("got %d from a partner whose certificate is not trusted", status)
	}

	files.renew(t, next, harness.Domain)
	home.Reload()
	if !harness.Eventually(func() bool { return read() == http.StatusOK }) {
		t.Errorf("got %d for the partner's group", read())
	}
	s.join()
}

func TestSIGHUPReloadsAnIssuersCA(t *testing.T) {
	t.Parallel()
	issuer, root := startOutsideIssuer(t), testenv.NewAuthority(t).CertFile
	server := harness.Start(t, issuer.trustedWith(root))
	server.AwaitLog(harness.Fields{"level": "warn", "error": "*certificate signed by unknown authority*"})
	overwrite(t, root, issuer.authority.CertFile)
	server.Reload()
	server.AwaitLog(harness.Fields{"message": "loaded a token issuer's keys"})
}

func TestChangedDomainDrawsAWarning(t *testing.T) {
	t.Parallel()
	const warning = "the domain has changed"
	server := harness.Start(t, harness.Options{})
	server.RestartOn("format-2") // it has no note of its domain
	server.Set("domain", "other.example")
	server.Restart()
	server.AwaitLog(harness.Fields{"domain": "other.example", "former_domain": harness.Domain})
	server.Restart()
	server.Set("domain", "third.example")
	server.RestartOn("format-2")
	server.AwaitLog(harness.Fields{"domain": "third.example", "former_domain": harness.Domain})
	if count := strings.Count(server.Log(), warning); count != 2 {
		t.Errorf("%d warnings for two changes", count)
	}
}
