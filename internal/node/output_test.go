package node

import (
	"encoding/json"
	"errors"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/rs/zerolog"

	"mcxd/internal/config"
)

func TestLogKeepsTextOnOneLine(t *testing.T) {
	const text = "é\r\nINF forged \x1b[2J\x7f\u009b\u2028\u202e\U000e0001"
	for _, format := range []config.LogFormat{config.LogText, config.LogJSON} {
		var out strings.Builder
		log := NewLogger(config.Log{Level: zerolog.InfoLevel, Format: format}, &out)
		log.Debug().Msg("below the level")
		log.Info().Str("user", text).Strs("groups", []string{text}).Str(text, "\xff").Err(errors.New(text)).Msg(text)

		line, ended := strings.CutSuffix(out.String(), "\n")
		unprintable := strings.ContainsFunc(line, func(r rune) bool { return !unicode.IsPrint(r) })
		if !ended || unprintable || strings.Count(line, "forged") != 5 {
			t.Errorf("%s: got %q", format, &out)
		}
		var event struct{ User, Message string }
		if format == config.LogJSON &&
			(json.Unmarshal([]byte(line), &event) != nil || event.User != text || event.Message != text) {
			t.Errorf("the JSON has lost its meaning: %s", line)
		}
	}
}

func TestLogTimeHasMilliseconds(t *testing.T) {
	for _, format := range []config.LogFormat{config.LogText, config.LogJSON} {
		var out strings.Builder
		log := NewLogger(config.Log{Level: zerolog.InfoLevel, Format: format}, &out)
		before := time.Now().Truncate(time.Millisecond)
		log.Info().Msg("now")
		logged, err := time.Parse(logTimeFormat, regexp.MustCompile(`\d{4}-[^ "]+`).FindString(out.String()))
		if err != nil || logged.Before(before) {
			t.Errorf("%s: at %s got %s (%v)", format, before, &out, err)
		}
	}
}

func TestBannerContract(t *testing.T) {
	at := netip.MustParseAddrPort
	got := banner(&config.Config{Data: "./mcxd-data"},
		Addrs{at("127.0.0.1:5060"), at("[::1]:5061"), at("127.0.0.1:8080"), at("127.0.0.1:8443")}, "mcxd")
	const want = `mcxd is ready
  SIP    127.0.0.1:5060 (UDP and TCP)
  SIPS   [::1]:5061 (TLS)
  XCAP   http://127.0.0.1:8080/xcap-root
  XCAPS  https://127.0.0.1:8443/xcap-root
  Data   ./mcxd-data
`
	if got != want {
		t.Errorf("got:\n%s", got)
	}
	shared := &config.Config{Data: "d"}
	shared.Cluster.Store = "postgres://mcxd:secret@db/mcxd"
	if got := banner(shared, Addrs{}, "mcxd"); got != "mcxd is ready\n  Store  PostgreSQL\n  Data   d\n" {
		t.Errorf("with --store:\n%s", got)
	}
}

func TestDemoBanner(t *testing.T) {
	at := netip.MustParseAddrPort
	cfg := settings(t, "MCXD_DEMO=1", "MCXD_DATA=./mcxd-data")
	usual := Addrs{SIP: at("127.0.0.1:5060"), HTTP: at("127.0.0.1:8080")}
	got := banner(cfg, usual, "go run ./cmd/mcxd")
	contains(t, got, "  sip:bob@mcx.example    bob-demo\n")
	contains(t, got, `
  TOKEN=$(go run ./cmd/mcxd token alice)
  curl -H "Authorization: Bearer $TOKEN" http://127.0.0.1:8080/xcap-root/`+
		`org.openmobilealliance.groups/global/byGroupID/sip:fire-north@mcx.example
  scripts/sipp.sh affiliate
`)
	cfg.File = "my.yaml"
	contains(t, banner(cfg, usual, "mcxd"), "mcxd token --config my.yaml --data ./mcxd-data --domain mcx.example alice")

	cfg = settings(t, "MCXD_DEMO=1", "MCXD_DATA=it's $here", "MCXD_DOMAIN=x",
		`MCXD_SIP_PASSWORDS={"sip:bob@x": hunter2}`)
	got = banner(cfg, Addrs{SIP: at("0.0.0.0:1"), HTTP: at("[::]:2")}, "mcxd")
	contains(t, got, "  sip:bob@x    (as in sip.passwords)\n")
	contains(t, got, `
  TOKEN=$(mcxd token --data 'it'\''s $here' --domain x alice)
  curl -H "Authorization: Bearer $TOKEN" 'http://[::1]:2/xcap-root/`+
		`org.openmobilealliance.groups/global/byGroupID/sip:fire-north@x'
  SERVER=127.0.0.1:1 DOMAIN=x scripts/sipp.sh affiliate
`)
}
