package node

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"

	"mcxd/internal/config"
)

// httpTLS returns nil if there is no HTTPS listener.
func httpTLS(settings config.HTTPTLS) (*tls.Config, error) {
	clients := tls.VerifyClientCertIfGiven
	if settings.RequireClientCert {
		clients = tls.RequireAndVerifyClientCert
	}
	return serverTLS("http.tls.", settings.TLS, clients)
}

// sipTLS returns the configuration of the SIP TLS listener, nil if there is none,
// and that of the connections that we open, which offer the same certificate.
func sipTLS(settings config.SIPTLS) (server, client *tls.Config, err error) {
	if server, err = serverTLS("sip.tls.", settings.TLS, tls.RequireAndVerifyClientCert); err != nil {
		return nil, nil, err
	}
	client = &tls.Config{MinVersion: tls.VersionTLS12}
	if client.Certificates, err = loadCertificate("sip.tls.", settings.TLS); err != nil {
		return nil, nil, err
	}
	if client.RootCAs, err = loadRoots("sip.tls.ca", settings.CA); err != nil {
		return nil, nil, err
	}
	return server, client, nil
}

// serverTLS asks for client certificates only if there is a CA to check them against.
func serverTLS(prefix string, settings config.TLS, clients tls.ClientAuthType) (server *tls.Config, err error) {
	if !settings.Listen.IsValid() {
		return nil, nil
	}
	server = &tls.Config{MinVersion: tls.VersionTLS12}
	if server.Certificates, err = loadCertificate(prefix, settings); err != nil {
		return nil, err
	}
	if server.ClientCAs, err = loadRoots(prefix+"client_ca", settings.ClientCA); err != nil {
		return nil, err
	}
	if server.ClientCAs != nil {
		server.ClientAuth = clients
	}
	return server, nil
}

func loadCertificate(prefix string, settings config.TLS) ([]tls.Certificate, error) {
	if settings.Cert == "" {
		return nil, nil
	}
	certificate, err := tls.LoadX509KeyPair(settings.Cert, settings.Key)
	if err != nil {
		return nil, fmt.Errorf("%[1]scert and %[1]skey must be PEM files of a certificate "+
			"and its unencrypted key: %[2]w",
			prefix, err)
	}
	return []tls.Certificate{certificate}, nil
}

func loadRoots(key, path string) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", key, err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s: %s has no certificate in PEM form", key, path)
	}
	return roots, nil
}
