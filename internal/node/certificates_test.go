package node

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/config"
	"mcxd/internal/test/testenv"
)

func TestExpiryDrawsWarnings(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		authority := testenv.NewAuthority(t)
		own := authority.Issue(t, "server")
		var log strings.Builder
		c := newCertificates(zerolog.New(&log))
		must(c.addSection("sip.tls.", config.TLS{Cert: own.CertFile, Key: own.KeyFile}, authority.CertFile))
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		logUntil := func(end time.Time) string {
			time.Sleep(time.Until(end))
			synctest.Wait()
			defer log.Reset()
			return log.String()
		}
		end := own.TLS.Leaf.NotAfter
		time.Sleep(time.Hour) // so that no daily check falls on the end
		go c.watchExpiry(ctx)

		if text := logUntil(end.Add(-expiryNotice)); text != "" {
			t.Errorf("too early: %s", text)
		}
		text := logUntil(end.Add(-time.Second))
		if count := strings.Count(text, "expires soon"); count != 2*14 || strings.Contains(text, "has expired") {
			t.Errorf("%d warnings for two files in 14 days:\n%s", count, text)
		}
		text = logUntil(end)
		for _, want := range []string{"has expired", `"sip.tls.cert"`, `"sip.tls.ca"`, own.CertFile} {
			contains(t, text, want)
		}
		c.reload()
		contains(t, logUntil(end), "has expired")
	})
}
