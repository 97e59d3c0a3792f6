package node

import (
	"context"
	"crypto/tls"
	"sync"

	"mcxd/internal/config"
)

// tlsSettings is a tls section of the settings, with its files.
type tlsSettings struct {
	cert, clientCA *certificateFile
	ca             *certificateFile // the roots for connections that we open
	listens        bool
}

func (c *certificates) addSection(prefix string, settings config.TLS, ca string) (t tlsSettings, err error) {
	t.listens = settings.Listen.IsValid()
	if t.cert, err = c.addKeyPair(prefix, settings); err != nil {
		return t, err
	}
	if t.clientCA, err = c.addRoots(prefix+"client_ca", settings.ClientCA); err != nil {
		return t, err
	}
	t.ca, err = c.addRoots(prefix+"ca", ca)
	return t, err
}

func (n *Node) openCertificates() (err error) {
	n.certificates = newCertificates(n.log)
	sip := n.config.SIP.TLS
	if n.sipTLS, err = n.certificates.addSection("sip.tls.", sip.TLS, sip.CA); err != nil {
		return err
	}
	if n.httpTLS, err = n.certificates.addSection("http.tls.", n.config.HTTP.TLS.TLS, ""); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	var watching sync.WaitGroup
	n.onStart(func() { watching.Go(func() { n.certificates.watchExpiry(ctx) }) })
	n.onClose(func() error {
		cancel()
		watching.Wait()
		return nil
	})
	return nil
}

// ReloadCertificates reads every certificate, key and set of roots again, for the connections
// that begin from now on. It logs the outcome. A file that is bad keeps its former content.
func (n *Node) ReloadCertificates() { n.certificates.reload() }

// server returns the configuration of the listener, or nil if there is none. Each handshake uses the
// present content of the files. It asks for client certificates only if there is a CA to check them against.
func (t tlsSettings) server(clients tls.ClientAuthType, protocols ...string) *tls.Config {
	if !t.listens {
		return nil
	}
	if t.clientCA == nil {
		clients = tls.NoClientCert
	}
	current := func(*tls.ClientHelloInfo) (*tls.Config, error) {
		return &tls.Config{
			MinVersion: tls.VersionTLS12, NextProtos: protocols,
			Certificates: t.cert.keyPair(), ClientCAs: t.clientCA.roots(), ClientAuth: clients,
		}, nil
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, GetConfigForClient: current}
}

// client returns the configuration, until the next reload, of the connections that we open.
// They offer the listener's certificate.
func (t tlsSettings) client() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, Certificates: t.cert.keyPair(), RootCAs: t.ca.roots()}
}
