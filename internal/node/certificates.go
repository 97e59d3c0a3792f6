package node

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/config"
)

const (
	expiryNotice     = 14 * 24 * time.Hour // how long before its end a certificate draws a warning
	expiryCheckEvery = 24 * time.Hour
)

// certificates are the PEM files that a node's settings name. Add all of them before any reload.
type certificates struct {
	log         zerolog.Logger
	files       []*certificateFile
	afterReload []func()

	reloading sync.Mutex
	reloaded  chan struct{} // wakes watchExpiry
}

func newCertificates(log zerolog.Logger) *certificates {
	return &certificates{log: log, reloaded: make(chan struct{}, 1)}
}

// certificateFile is a certificate with its key, or a set of roots. nil stands for a setting that is not set.
type certificateFile struct {
	setting, path string
	read          func() (*fileContent, error)
	content       atomic.Pointer[fileContent] // from the last read that succeeded
}

type fileContent struct {
	keyPair []tls.Certificate
	roots   *x509.CertPool
	all     []*x509.Certificate
}

func (f *certificateFile) keyPair() []tls.Certificate {
	if f == nil {
		return nil
	}
	return f.content.Load().keyPair
}

func (f *certificateFile) roots() *x509.CertPool {
	if f == nil {
		return nil
	}
	return f.content.Load().roots
}

func (f *certificateFile) load() error {
	content, err := f.read()
	if err == nil {
		f.content.Store(content)
	}
	return err
}

func (c *certificates) add(setting, path string, read func() (*fileContent, error)) (*certificateFile, error) {
	if path == "" {
		return nil, nil
	}
	f := &certificateFile{setting: setting, path: path, read: read}
	c.files = append(c.files, f)
	return f, f.load()
}

func (c *certificates) addKeyPair(prefix string, settings config.TLS) (*certificateFile, error) {
	return c.add(prefix+"cert", settings.Cert, func() (*fileContent, error) {
		pair, err := tls.LoadX509KeyPair(settings.Cert, settings.Key)
		if err != nil {
			return nil, fmt.Errorf("%[1]scert and %[1]skey must be PEM files of a certificate "+
				"and its unencrypted key: %[2]w", prefix, err)
		}
		content := &fileContent{keyPair: []tls.Certificate{pair}}
		for _, der := range pair.Certificate {
			if certificate, err := x509.ParseCertificate(der); err == nil {
				content.all = append(content.all, certificate)
			}
		}
		return content, nil
	})
}

// addRoots skips a block that is not a certificate, as x509.CertPool.AppendCertsFromPEM does.
func (c *certificates) addRoots(setting, path string) (*certificateFile, error) {
	return c.add(setting, path, func() (*fileContent, error) {
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", setting, err)
		}
		content := &fileContent{roots: x509.NewCertPool()}
		for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
			if root, err := x509.ParseCertificate(block.Bytes); err == nil && block.Type == "CERTIFICATE" {
				content.roots.AddCert(root)
				content.all = append(content.all, root)
			}
		}
		if content.all == nil {
			return nil, fmt.Errorf("%s: %s has no certificate in PEM form", setting, path)
		}
		return content, nil
	})
}

// onReload is for a component that does not consult the files at each handshake.
func (c *certificates) onReload(apply func()) { c.afterReload = append(c.afterReload, apply) }

// reload reads each file again. One that is bad keeps its content, and does not hold back the others.
func (c *certificates) reload() {
	c.reloading.Lock()
	defer c.reloading.Unlock()
	failed := 0
	for _, f := range c.files {
		if err := f.load(); err != nil {
			failed++
			c.log.Warn().Err(err).Str("setting", f.setting).Str("file", f.path).
				Msg("cannot reload a certificate; keeping the one in use")
		}
	}
	for _, apply := range c.afterReload {
		apply()
	}
	c.log.Info().Int("loaded", len(c.files)-failed).Int("failed", failed).Msg("reloaded the certificates")
	select {
	case c.reloaded <- struct{}{}:
	default:
	}
}

// watchExpiry checks the certificates at once, after each reload, when one expires, and daily.
func (c *certificates) watchExpiry(ctx context.Context) {
	for {
		select {
		case <-time.After(c.warnOfExpiry()):
		case <-c.reloaded:
		case <-ctx.Done():
			return
		}
	}
}

// warnOfExpiry returns the time until the next check.
func (c *certificates) warnOfExpiry() time.Duration {
	now, next := time.Now(), []time.Duration{expiryCheckEvery}
	for _, f := range c.files {
		for _, certificate := range f.content.Load().all {
			left := certificate.NotAfter.Sub(now)
			if left > 0 {
				next = append(next, left)
			}
			var problem string
			switch {
			case left <= 0:
				problem = "a certificate has expired: renew it, and send SIGHUP"
			case now.Before(certificate.NotBefore):
				problem = "a certificate is not valid yet: check the clock"
			case left < expiryNotice:
				problem = "a certificate expires soon: renew it, and send SIGHUP"
			default:
				continue
			}
			c.log.Warn().Str("setting", f.setting).Str("file", f.path).Stringer("subject", certificate.Subject).
				Str("not_after", certificate.NotAfter.Format(time.RFC3339)).Msg(problem)
		}
	}
	return slices.Min(next)
}
