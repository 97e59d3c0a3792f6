package testenv

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Certificate is a certificate with its key, in memory and as PEM files that
// last as long as the test.
type Certificate struct {
	TLS               tls.Certificate
	CertFile, KeyFile string
}

// Authority is a certificate authority that nobody else trusts.
type Authority struct {
	Certificate
	Pool *x509.CertPool // holds only this authority
}

// NewAuthority makes a new root.
func NewAuthority(t testing.TB) *Authority {
	t.Helper()
	root := certify(t, &x509.Certificate{
		Subject:  pkix.Name{CommonName: "test authority"},
		KeyUsage: x509.KeyUsageCertSign,
		IsCA:     true, BasicConstraintsValid: true,
	}, nil)
	pool := x509.NewCertPool()
	pool.AddCert(root.TLS.Leaf)
	return &Authority{Certificate: root, Pool: pool}
}

// Issue makes a certificate for a server or a client. It is valid for the DNS
// name, for localhost and for both loopback addresses.
func (a *Authority) Issue(t testing.TB, name string) Certificate {
	t.Helper()
	return certify(t, &x509.Certificate{
		Subject:     pkix.Name{CommonName: name},
		DNSNames:    []string{name, "localhost"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, &a.TLS)
}

// certify generates a key and a certificate that the issuer signs. With no issuer, the certificate is self-signed.
func certify(t testing.TB, template *x509.Certificate, issuer *tls.Certificate) Certificate {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().AddDate(1, 0, 0)
	certDER, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, &key.PublicKey, issuer.PrivateKey)
	check(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)

	folder := t.TempDir()
	c := Certificate{CertFile: filepath.Join(folder, "cert.pem"), KeyFile: filepath.Join(folder, "key.pem")}
	check(os.WriteFile(c.CertFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}), 0o600))
	check(os.WriteFile(c.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	c.TLS, err = tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
	check(err)
	return c
}
