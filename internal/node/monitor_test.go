package node

import (
	"strings"
	"testing"

	"github.com/rs/zerolog"

	"mcxd/internal/config"
	"mcxd/internal/observe/refusallog"
)

func TestLogIsMasked(t *testing.T) {
	const jwt = "eyJhbGciOiJFUzI1NiJ9.eyJzdWIiOiJib2IifQ.hunter2"
	for _, format := range []config.LogFormat{config.LogText, config.LogJSON} {
		var out strings.Builder
		log := NewLogger(config.Log{Level: zerolog.DebugLevel, Format: format}, &out)
		log.Debug().Str("user", "sip:"+jwt+"@x").Strs("lines", []string{"a\r\nAuthorization: Bearer hunter2\r\nb"}).
			Str("path", "/x?access_token=hunter2").Str("last", "shown").Msg(`response="hunter2"`)
		if strings.Contains(out.String(), "hunter2") || !strings.Contains(out.String(), "shown") {
			t.Errorf("%s: got %s", format, &out)
		}
	}
}

func TestRefusalsAreKeptAtAnyLogLevel(t *testing.T) {
	for _, level := range []zerolog.Level{zerolog.DebugLevel, zerolog.ErrorLevel} {
		var out strings.Builder
		log := NewLogger(config.Log{Level: level, Format: config.LogJSON}, &out)
		log.Debug().Str("rule", "unauthorized").Msg("refused")
		log.Info().Str("user", `"rule":"forged"`).Msg("call started")
		log.Info().Str("user", "sip:bob@x").Int("status", 403).
			Str("document", "groups/global/byGroupID/sip%3Afire%40x").
			Str("rule", "forbidden").Str("reason", "password=hunter2 "+strings.Repeat("x", 1<<20)).Msg("refused")

		record := refusalsOf(log)
		kept := record.Find(refusallog.Filter{})
		if len(kept) != 1 || (out.Len() == 0) != (level == zerolog.ErrorLevel) {
			t.Fatalf("%s: %d refusals, and %d bytes of log", level, len(kept), out.Len())
		}
		if got := kept[0].Value; got.Group != "sip:fire@x" || got.Status != 403 || got.Event != "refused" ||
			!strings.HasPrefix(got.Reason, "password=******* x") || len(got.Reason) > 2000 {
			t.Errorf("%s: got %.200v", level, got)
		}
		if len(record.Find(refusallog.Filter{User: "BOB", Text: "forbid"})) != 1 ||
			len(record.Find(refusallog.Filter{Group: "bob"})) != 0 {
			t.Errorf("%s: the filter is wrong", level)
		}
	}
}
