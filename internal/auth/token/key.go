package token

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"mcxd/internal/mc/ident"
)

// keyFile is outside the store, which only one process can open.
const keyFile = "token-key.pem"

// LacksKey reports whether OpenKey would create a key.
func LacksKey(folder string) bool {
	_, err := os.Stat(filepath.Join(folder, keyFile))
	return errors.Is(err, fs.ErrNotExist)
}

// Key signs the node's own tokens, with ES256.
type Key struct {
	id      string
	private *ecdsa.PrivateKey
}

// ShareKey returns the key of a cluster. getOrPut stores its argument unless the
// cluster has a key already, and returns what is stored. The folder's key is
// offered if there is one, so that a system that moves to a cluster keeps its tokens.
func ShareKey(folder string, getOrPut func(candidate []byte) ([]byte, error)) (*Key, error) {
	text, err := os.ReadFile(filepath.Join(folder, keyFile))
	if err == nil {
		_, err = parseKey(text)
	}
	if err != nil {
		text, err = generateKey()
	}
	if err == nil {
		text, err = getOrPut(text)
	}
	if err != nil {
		return nil, fmt.Errorf("the cluster's token key: %w", err)
	}
	return parseKey(text)
}

// OpenKey reads the key of a data folder, creating both if need be. Processes
// that do so at the same time all get the same key.
func OpenKey(folder string) (*Key, error) {
	path := filepath.Join(folder, keyFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		if err := createKey(path); err != nil {
			return nil, fmt.Errorf("cannot create the token key: %w; give --data a folder that you can write to", err)
		}
		text, err = os.ReadFile(path)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the token key: %w; "+
			"check --data, and run as the user who owns that folder", err)
	}
	key, err := parseKey(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w; "+
			"restore it, or delete it to get a new key, which ends all tokens issued so far", path, err)
	}
	return key, nil
}

func parseKey(text []byte) (*Key, error) {
	block, _ := pem.Decode(text)
	if block == nil {
		return nil, errors.New("not a PEM file")
	}
	parsed, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	private, ok := parsed.(*ecdsa.PrivateKey)
	if err != nil || !ok || private.Curve != elliptic.P256() {
		return nil, errors.New("not a P-256 private key in PKCS #8 form")
	}
	thumbprint, err := (&jose.JSONWebKey{Key: &private.PublicKey}).Thumbprint(crypto.SHA256)
	if err != nil {
		return nil, err
	}
	return &Key{id: base64.RawURLEncoding.EncodeToString(thumbprint[:12]), private: private}, nil
}

func generateKey() ([]byte, error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(private)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

// createKey leaves a complete key at path: a new one, or that of a faster process.
func createKey(path string) error {
	text, err := generateKey()
	if err != nil {
		return err
	}
	folder := filepath.Dir(path)
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return err
	}
	temp, err := os.CreateTemp(folder, "."+keyFile+"-*") // mode 0600
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	_, err = temp.Write(text)
	if err := errors.Join(err, temp.Sync(), temp.Close()); err != nil {
		return err
	}
	// Unlike a rename, a link never replaces a key that has already signed.
	if err := os.Link(temp.Name(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncFolder(folder)
}

func syncFolder(path string) error {
	if runtime.GOOS == "windows" {
		return nil // It has no such operation.
	}
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// Grant describes a token to issue.
type Grant struct {
	User     ident.User // the bearer's ID in all three services
	Admin    bool
	Lifetime time.Duration
	// Basis, if set, ends the token early: it is valid only while the function passed
	// to Verifier.FollowBasis returns the same value. It may be a secret.
	Basis string
}

// Issue signs a token with every scope of every service.
func (k *Key) Issue(grant Grant) (string, error) {
	user := words(grant.User)
	return k.sign(payload{
		Expires:  jwt.NewNumericDate(time.Now().Add(grant.Lifetime)),
		ClientID: "mcxd",
		Scope:    everyScope(),
		MCPTTID:  user, MCVideoID: user, MCDataID: user,
		Admin: grant.Admin, Seal: k.seal(grant.Basis),
	})
}
