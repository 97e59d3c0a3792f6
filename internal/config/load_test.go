package config

import (
	"fmt"
	"net/netip"
	"net/url"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/pflag"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/peering"
)

// input is a start of mcxd. The file is etc/mcxd.yaml, and the rest is split at "|".
type input struct{ file, variables, flags string }

func (in input) load(t *testing.T) (*Config, []string, error) {
	t.Helper()
	t.Chdir(t.TempDir())
	if err := os.Mkdir("etc", 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile("etc/mcxd.yaml", []byte(in.file), 0o600); err != nil {
		t.Fatal(err)
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	for _, s := range new(Config).settings() {
		if s.flag != "" {
			AddFlags(flags, s.flag)
		}
	}
	if err := flags.Parse(strings.Split(in.flags, "|")); err != nil {
		t.Fatal(err)
	}
	return Load(flags, strings.Split("MCXD_CONFIG=etc/mcxd.yaml|"+in.variables, "|"))
}

func (in input) mustLoad(t *testing.T) *Config {
	t.Helper()
	c, warnings, err := in.load(t)
	if err != nil || warnings != nil {
		t.Fatalf("%+v: %v, %v", in, err, warnings)
	}
	return c
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

const everyKey = `domain: MC.Example.org
data: state
trust: [192.0.2.7, "2001:db8::/32", "::ffff:10.0.0.0/104"]
log: {level: DEBUG, format: json}
sip:
  listen: "[::1]:0"
  advertise: sip.example.org:5070
  tls: {listen: ":5061", cert: a.pem, key: /b.pem, client_ca: ../c.pem, ca: d.pem}
  psi: {mcptt: "sip:p@x", mcvideo: "sip:v@x", mcdata: "sip:d@x", gms: "sip:g@x", cms: "sip:c@X"}
  passwords:
    sip:alice@X: 012345
  digest_algorithms: [sha-256, MD5]
  max_connections: 11
  max_message_size: 64KiB
  max_subscriptions_per_user: 12
http:
  listen: localhost:80
  advertise: https://mc.example.org/xcap-root/
  tls: {listen: "127.0.0.1:443", cert: e.pem, key: f.pem, client_ca: g.pem, require_client_cert: yes}
tokens:
  lifetime: 1h30m
  required: true
  issuers:
    - {jwks: "https://idms.example/keys", issuer: idms, audience: mcxd}
    - jwks: keys.json
xcap: {strict: true, max_document_size: 2 MB, servers: ["sip:as@x"]}
affiliation.max_devices: 13
location: {report_interval: 0, allow_unknown_position: true, radius_unit: 1m}
media: {ports: 20001-20003, advertise: "[2001:db8::7]"}
`

func TestEveryKey(t *testing.T) {
	at, network := netip.MustParseAddrPort, netip.MustParsePrefix
	want := &Config{
		File: "etc/mcxd.yaml", Domain: "mc.example.org", Data: "etc/state",
		Trust: []netip.Prefix{network("192.0.2.7/32"), network("2001:db8::/32"), network("10.0.0.0/8")},
		Log:   Log{zerolog.DebugLevel, LogJSON},
		SIP: SIP{
			Listen: at("[::1]:0"), Advertise: HostPort{"sip.example.org", 5070},
			TLS: SIPTLS{TLS{at("0.0.0.0:5061"), "etc/a.pem", "/b.pem", "c.pem"}, "etc/d.pem"},
			PSI: peering.PSI{
				Services: [3]ident.URI{"sip:p@x", "sip:v@x", "sip:d@x"}, GMS: "sip:g@x", CMS: "sip:c@x",
			},
			Passwords:        map[ident.URI]string{"sip:alice@x": "012345"},
			DigestAlgorithms: []DigestAlgorithm{SHA256, MD5},
			MaxConnections:   11, MaxMessageSize: 65536, MaxSubscriptionsPerUser: 12,
		},
		HTTP: HTTP{
			Listen: at("127.0.0.1:80"), Advertise: &url.URL{Scheme: "https", Host: "mc.example.org"},
			TLS: HTTPTLS{TLS{at("127.0.0.1:443"), "etc/e.pem", "etc/f.pem", "etc/g.pem"}, true},
		},
		Tokens: Tokens{90 * time.Minute, true, []Issuer{
			{URL: &url.URL{Scheme: "https", Host: "idms.example", Path: "/keys"}, Issuer: "idms", Audience: "mcxd"},
			{File: "etc/keys.json"},
		}},
		XCAP:        XCAP{Strict: true, MaxDocumentSize: 2e6, Servers: []ident.URI{"sip:as@x"}},
		Affiliation: Affiliation{13},
		Location:    Location{0, true, geo.Metres},
		Media:       Media{PortRange{20001, 20003}, netip.MustParseAddr("2001:db8::7")},
	}
	// These sections have tests of their own.
	initial := input{}.mustLoad(t)
	want.Interconnection, want.Cluster, want.Limits = initial.Interconnection, initial.Cluster, initial.Limits
	want.Login, want.Trace = initial.Login, initial.Trace
	for _, file := range []string{
		everyKey, "\uFEFF" + strings.ReplaceAll(everyKey, "\n", "\r\n"), "---\n" + everyKey + "---\n",
	} {
		equal(t, input{file: file}.mustLoad(t), want)
	}
}

func TestFilesWithoutSettings(t *testing.T) {
	want, _, err := Load(nil, nil)
	if err != nil {
		t.Fatal(err)
	}
	equal(t, want.SIP.PSI, peering.PSI{
		Services: [3]ident.URI{"sip:mcptt@mcx.example", "sip:mcvideo@mcx.example", "sip:mcdata@mcx.example"},
		GMS:      "sip:gms@mcx.example", CMS: "sip:cms@mcx.example",
	})
	want.File = "etc/mcxd.yaml"
	for _, file := range []string{"", "\uFEFF", "# nothing\r\n", "---\n", "sip:\n  # listen: :1\ndomain:\n"} {
		equal(t, input{file: file}.mustLoad(t), want)
	}
}

func TestPrecedence(t *testing.T) {
	c := input{
		file: "domain: file\ndata: file\ntrust: [10.0.0.1]\nsip.listen: :1\nhttp.listen: :1\nlog.level: warn\n",
		variables: "MCXD_DOMAIN=variable|MCXD_DATA=variable|MCXD_SIP=:2|MCXD_HTTP_LISTEN=:2|MCXD_TRUST=10.0.0.2|" +
			"MCXD_LOG_LEVEL=",
		flags: "--domain=flag|--trust=10.0.0.3|--trust=10.0.0.4, 10.0.0.5",
	}.mustLoad(t)
	equal(t, fmt.Sprintln(c.Domain, c.SIP.PSI.GMS, c.Data, c.SIP.Listen, c.HTTP.Listen, c.Log.Level, c.Trust),
		"flag sip:gms@flag variable 0.0.0.0:2 0.0.0.0:2 warn [10.0.0.3/32 10.0.0.4/32 10.0.0.5/32]\n")
}

func TestStructuredVariables(t *testing.T) {
	c := input{variables: `MCXD_TOKENS_ISSUERS=[{jwks: keys.json}]|MCXD_SIP_PASSWORDS={"sip:a@x": " b "}`}.mustLoad(t)
	equal(t, c.Tokens.Issuers, []Issuer{{File: "keys.json"}})
	equal(t, c.SIP.Passwords, map[ident.URI]string{"sip:a@x": " b "})
}

func TestUnknownVariable(t *testing.T) {
	_, warnings, err := input{variables: "MCXD_SIP_LISTN=secret|OTHER=1"}.load(t)
	equal(t, err, nil)
	equal(t, warnings, []string{
		`ignoring the unknown variable "MCXD_SIP_LISTN": the nearest known one is MCXD_SIP_LISTEN`,
	})
}

func refused(t *testing.T, in input, want string) {
	t.Helper()
	_, _, err := in.load(t)
	if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("%+v:\ngot  %v\nwant %s", in, err, want)
	}
}

func TestFileErrors(t *testing.T) {
	for file, want := range map[string]string{
		"\nsip:\n  lisen: :1": `3: unknown key "sip.lisen": the nearest known key is sip.listen`,
		"sip:\nmax_connections: 1": `2: unknown key "max_connections": ` +
			`the nearest known key is sip.max_connections`,
		"Domain:":                             `1: unknown key "Domain": the nearest known key is domain`,
		"demo: true":                          `1: unknown key "demo": give --demo`,
		"domain: a\ndomain: b":                "2: domain is already on line 1",
		"sip.listen: :1\nsip: {listen: ':2'}": "2: sip.listen is already on line 1",
		"domain: a\n---\ndomain: b":           "3: a second YAML document",
		"domain=a":                            `1: expected keys such as "domain: ...", not a single value`,
		"sip: 127.0.0.1:5060":                 `1: sip: expected keys such as "listen: ...", not a single value`,
		"\nsip:\n\tlisten: :1":                "3: not valid YAML",
		"\nsip:\n  listen: [::1]:5060":        "3: not valid YAML",
		"\n\n# caf\xe9\n":                     "3: not UTF-8 text: save the file as UTF-8",
		"domain: [a]":                         "1: domain: expected one value, not a list",
		"domain: sip:a":                       `1: domain: "sip:a" is not a domain name`,
		"domain: a:5060":                      `1: domain: "a:5060" is not a domain name`,
		"data: ''":                            "1: data: the path is empty",
		"trust: {a: b}":                       "1: trust: expected a list",
		"trust:\n- 10.0.0.1\n- core":          `3: trust: "core" is not an IP address`,
		"trust: 10.0.0.1/8": `1: trust: "10.0.0.1/8" is ambiguous: ` +
			`write 10.0.0.1 for the host or 10.0.0.0/8`,
		"log.level: loud": `1: log.level: "loud" ` +
			`is not one of trace, debug, info, warn, error`,
		"sip.listen: 5060":   `1: sip.listen: "5060" is not an IP address and a port`,
		"sip.listen: :65536": `1: sip.listen: ":65536" is not an IP address and a port`,
		"sip.advertise: 0.0.0.0": `1: sip.advertise: "0.0.0.0" ` +
			`is no address that a peer can reach`,
		"sip.psi.gms: gms":                                  "1: sip.psi.gms: ",
		"sip.max_connections: 0":                            `1: sip.max_connections: "0" is not a whole number from 1`,
		"sip.max_message_size: 1 MiBs":                      `1: sip.max_message_size: "1 MiBs" is not a size`,
		"sip.digest_algorithms: []":                         "1: sip.digest_algorithms is empty",
		"sip.passwords: hunter2":                            "1: sip.passwords: expected a map",
		"sip.passwords:\n  a hunter2: b":                    "2: sip.passwords: a key is not a SIP identity",
		"sip.passwords:\n  sip:a@x:\n":                      "2: sip.passwords: sip:a@x has no password",
		"sip.passwords:\n  sip:a@x: hunter2\n  sip:a@X: b":  "3: sip.passwords: sip:a@x has two passwords",
		"sip.passwords:\n  sip:a@x: *hunter2":               "2: not valid YAML",
		"sip.passwords:\n  sip:a@x: !hunter2 b":             "2: sip.passwords: sip:a@x has no password",
		"\nsip:\n  tls:\n    cert: a\n\n   key: b\ndata: c": "6: not valid YAML",
		"data: a\ndomain: 'b\nlog:\n":                       "2: not valid YAML",
		"\xff\xfe\n\x00x\x00:\x00":                          `2: unknown key "x"`,
		"sip.tls.listen: :1":                                "1: sip.tls.listen needs sip.tls.cert and sip.tls.key",
		"sip.tls.cert: a":                                   "1: sip.tls.cert needs sip.tls.key",
		"sip.tls.client_ca: a":                              "1: sip.tls.client_ca needs sip.tls.listen",
		"http.tls: {cert: a, key: b}":                       "1: http.tls.cert needs http.tls.listen",
		"http.tls.require_client_cert: true":                "1: http.tls.require_client_cert needs http.tls.client_ca",
		"http.advertise: example.org": `1: http.advertise: "example.org" ` +
			`is not an http:// or https:// URL`,
		"http.advertise: http://a:hunter2@x": "1: http.advertise: the URL must have no user",
		"tokens.lifetime: 60":                `1: tokens.lifetime: "60" is not a duration`,
		"tokens.required: maybe":             `1: tokens.required: "maybe" is neither true nor false`,
		"tokens.issuers:\n  jwks: a":         "2: tokens.issuers: expected a list",
		"tokens.issuers:\n- issuer: a":       "2: tokens.issuers: an issuer needs jwks",
		"tokens.issuers:\n- jwks: a\n  audiense: b": `3: tokens.issuers: unknown key "audiense": ` +
			`the nearest known key is audience`,
		"tokens.issuers:\n- {jwks: 'http://a', ca: b}": "2: tokens.issuers: ca has no effect",
		"tokens.issuers:\n- jwks: a\n  audience:":      "3: tokens.issuers: audience: it is empty",
		"media.ports: 20001-20002":                     `1: media.ports: "20001-20002" is neither any nor a range`,
		"media.ports: 20000":                           `1: media.ports: "20000" is neither any nor a range`,
		"media.advertise: mc.example":                  `1: media.advertise: "mc.example" is not the IP address`,
		"location.radius_unit: 2m":                     `1: location.radius_unit: "2m" is not one of 5m, 1m`,
	} {
		refused(t, input{file: file}, "etc/mcxd.yaml:"+want)
	}
}

func TestOtherErrors(t *testing.T) {
	refused(t, input{flags: "--config=absent.yaml"}, "open absent.yaml: no such file")
	refused(t, input{flags: "--sip=5060"}, `--sip: "5060" is not`)
	refused(t, input{variables: "MCXD_DEMO=perhaps"}, `MCXD_DEMO: "perhaps" is neither`)
	refused(t, input{variables: "MCXD_SIP=:1|MCXD_SIP_LISTEN=:2"}, "MCXD_SIP_LISTEN and MCXD_SIP are the same setting")
	refused(t, input{variables: "MCXD_SIP_PASSWORDS=sip:a@x=hunter2"}, "MCXD_SIP_PASSWORDS: expected a map")
}

func TestDemoPasswords(t *testing.T) {
	const file = "domain: x\nsip.passwords: {'sip:bob@x': own}\n"
	equal(t, input{file: file, variables: "MCXD_DEMO=1", flags: "--demo=false"}.mustLoad(t).SIP.Passwords,
		map[ident.URI]string{"sip:bob@x": "own"})
	equal(t, input{file: file, flags: "--demo|--sip=[::1]:0"}.mustLoad(t).SIP.Passwords,
		map[ident.URI]string{"sip:alice@x": "alice-demo", "sip:bob@x": "own", "sip:carol@x": "carol-demo"})
}

func TestDemoStaysOnLoopback(t *testing.T) {
	const passwords = "\ndomain: x\nsip.passwords: {'sip:alice@x': a, 'sip:bob@x': b, 'sip:carol@x': %s}"
	for _, listener := range []string{
		"sip.listen: :1", "http.listen: '[::]:1'",
		"sip.tls: {listen: '192.0.2.1:1', cert: a, key: b}", "http.tls: {listen: ':1', cert: a, key: b}",
	} {
		input{file: listener}.mustLoad(t)
		refused(t, input{file: listener, flags: "--demo"}, "is beyond loopback")
		for _, public := range []string{"carol-demo", "bob-demo"} {
			refused(t, input{file: listener + fmt.Sprintf(passwords, public), flags: "--demo"},
				"in sip.passwords for [sip:carol@x]")
		}
		input{file: listener + fmt.Sprintf(passwords, "c"), flags: "--demo"}.mustLoad(t)
	}
}

func FuzzFile(f *testing.F) {
	f.Add(everyKey)
	f.Add("sip: &a {tls: *a}\ntrust: &b [*b]")
	f.Fuzz(func(t *testing.T, file string) {
		_, _, err := input{file: file}.load(t)
		if err != nil && (!strings.HasPrefix(err.Error(), "etc/mcxd.yaml:") || strings.Contains(err.Error(), "\n")) {
			t.Errorf("not one line that names the file: %q", err)
		}
	})
}
