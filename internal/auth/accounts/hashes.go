package accounts

import (
	"crypto/md5"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/icholy/digest"

	"mcxd/internal/auth/digestauth"
	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
)

// hashed is a stored password. Whoever has it can answer a digest challenge.
type hashed struct {
	Realm string `cbor:"1,keyasint"`
	// Sums has H(name:realm:password) for each of digestNames in turn, and within a
	// name for each of algorithms.
	Sums []byte        `cbor:"2,keyasint"`
	Set  store.Instant `cbor:"3,keyasint"`
}

// algorithms is in the order of hashed.Sums, so it is part of the data format.
var algorithms = [...]string{"MD5", "SHA-256", "SHA-512-256"}

const (
	nameCount   = 3
	sumsLength  = nameCount * (md5.Size + sha256.Size + sha512.Size256)
	maxPassword = 256
)

// digestNames lists the digest user names that work with a stored password, such as
// sip:bob@mcx.example, bob@mcx.example and bob. The name is hashed with the
// password, so no other name can work.
func digestNames(user ident.URI) [nameCount]string {
	_, bare, _ := strings.Cut(string(user), ":")
	short, _, _ := strings.Cut(bare, "@")
	return [...]string{string(user), bare, short}
}

// Acceptable returns why a password cannot be stored, or nil.
func Acceptable(password string) error {
	switch {
	case password == "":
		return errors.New("the password is empty")
	case len(password) > maxPassword:
		return fmt.Errorf("the password is longer than %d bytes", maxPassword)
	case !utf8.ValidString(password) || strings.ContainsFunc(password, unicode.IsControl):
		return errors.New("the password has a control character or is not UTF-8, so no client could send it")
	}
	return nil
}

func hash(user ident.URI, realm, password string) *hashed {
	h := &hashed{Realm: realm, Sums: make([]byte, 0, sumsLength), Set: store.Now()}
	for _, name := range digestNames(user) {
		for _, algorithm := range algorithms {
			h.Sums = append(h.Sums, digestauth.Secret(algorithm, name, realm, password)...)
		}
	}
	return h
}

func (h *hashed) match(user ident.URI, password string) bool {
	return subtle.ConstantTimeCompare(h.Sums, hash(user, h.Realm, password).Sums) == 1
}

func (h *hashed) a1(user ident.URI, c *digest.Credentials) string {
	names := digestNames(user)
	name := slices.Index(names[:], c.Username)
	algorithm := slices.Index(algorithms[:], digestauth.Algorithm(c))
	if name < 0 || algorithm < 0 || c.Realm != h.Realm {
		return ""
	}
	bounds := [...]int{0, md5.Size, md5.Size + sha256.Size, sumsLength / nameCount}
	return hex.EncodeToString(h.Sums[name*sumsLength/nameCount:][bounds[algorithm]:bounds[algorithm+1]])
}
