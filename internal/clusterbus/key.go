package clusterbus

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"

	"mcxd/internal/store"
)

// sharedTLS returns a TLS configuration in which both ends of a link must have the cluster's one key.
func sharedTLS(st *store.Store) (*tls.Config, error) {
	seed, err := st.RandomSecret("mesh-key")
	if err != nil {
		return nil, err
	}
	key := ed25519.NewKeyFromSeed(seed[:])
	public, template := key.Public().(ed25519.PublicKey), &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, key)
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
		ClientAuth:   tls.RequireAnyClientCert, SessionTicketsDisabled: true,
		InsecureSkipVerify: true, // the key is compared instead
		VerifyConnection: func(state tls.ConnectionState) error {
			if shown, _ := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey); !bytes.Equal(shown, public) {
				return errors.New("it is no node of this cluster")
			}
			return nil
		},
	}, err
}
