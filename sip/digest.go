package sip

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/icholy/digest"

	"mcxd/internal/ident"
	"mcxd/internal/recent"
)

const nonceLifetime = 5 * time.Minute

// digests is SIP digest authentication (RFC 3261 22, RFC 8760). A nonce proves
// itself by a MAC, so a challenge costs no memory.
type digests struct {
	config *Config
	key    [32]byte
	used   *recent.Map[nonceUse, struct{}]
}

type nonceUse struct {
	nonce string
	count int
}

func newDigests(config *Config) *digests {
	d := &digests{config: config, used: recent.NewMap[nonceUse, struct{}](nonceLifetime, 1<<20)}
	_, _ = rand.Read(d.key[:])
	return d
}

// A nonce is the time (4 bytes), a random salt (8) and a MAC (12) that binds
// them to the client's address.
const nonceHead, nonceLength = 12, 24

func (d *digests) seal(head []byte, client netip.Addr) []byte {
	mac := hmac.New(sha256.New, d.key[:])
	mac.Write(head)
	mac.Write(client.AsSlice())
	return mac.Sum(slices.Clone(head))[:nonceLength]
}

func (d *digests) nonce(client netip.Addr) string {
	head := make([]byte, nonceHead)
	binary.BigEndian.PutUint32(head, uint32(time.Now().Unix()))
	_, _ = rand.Read(head[4:])
	return hex.EncodeToString(d.seal(head, client))
}

func (d *digests) fresh(nonce string, client netip.Addr) bool {
	raw, err := hex.DecodeString(nonce)
	return err == nil && len(raw) == nonceLength && hmac.Equal(raw, d.seal(raw[:nonceHead], client)) &&
		time.Since(time.Unix(int64(binary.BigEndian.Uint32(raw)), 0)) < nonceLifetime
}

func (d *digests) challenge(r *Request, cause string) *Refusal {
	return d.challengeWith(r, cause, "")
}

func (d *digests) challengeWith(r *Request, cause, extra string) *Refusal {
	refusal := &Refusal{Status: 401, Cause: cause, Rule: "identity"}
	nonce := d.nonce(r.flow.Remote.Addr())
	for _, algorithm := range d.config.DigestAlgorithms {
		refusal = refusal.With("WWW-Authenticate", `Digest realm="`+d.config.Domain+`", nonce="`+nonce+`", qop="auth", algorithm=`+algorithm+extra)
	}
	return refusal
}

// credentials finds the request's answer to a challenge of ours, or nil.
func (d *digests) credentials(r *Request) (*digest.Credentials, error) {
	for _, h := range r.msg.Headers {
		if !h.Is("Authorization") || !digest.IsDigest(h.Value) {
			continue
		}
		c, err := digest.ParseCredentials(h.Value)
		if err != nil {
			return nil, Refuse(400, "the Authorization header is not a list of digest parameters")
		}
		// An IMS client's first REGISTER has this header with nothing in it.
		if c.Realm == d.config.Domain && c.Nonce != "" && c.Response != "" {
			return c, nil
		}
	}
	return nil, nil
}

// verify gives the claimed identity whose password the request proves. Without
// credentials it gives neither an identity nor an error.
//
// The user name is not compared with the identity, since an IMS private
// identity differs from it, nor the digest's URI with the Request-URI, since
// proxies rewrite that and SIPp signs another. A response works only once.
func (d *digests) verify(r *Request, claims []ident.URI) (ident.URI, error) {
	c, err := d.credentials(r)
	if c == nil {
		return "", err
	}
	algorithm := strings.ToUpper(cmp.Or(c.Algorithm, "MD5"))
	switch {
	case !slices.Contains(d.config.DigestAlgorithms, algorithm) || c.QOP != "" && c.QOP != "auth":
		return "", d.challenge(r, "the digest's algorithm or qop was not offered")
	case !d.fresh(c.Nonce, r.flow.Remote.Addr()):
		return "", d.stale(r, "the nonce has expired")
	}
	for _, claim := range claims {
		password, known := d.config.Passwords[claim]
		if !matches(c, algorithm, r.msg.Method, password) || !known {
			continue
		}
		use := nonceUse{nonce: strings.Clone(c.Nonce)}
		if c.QOP != "" { // only then is the count signed
			use.count = max(c.Nc, 1)
		}
		if _, replayed := d.used.Add(use, struct{}{}); replayed {
			return "", d.stale(r, "the nonce was used before with this count")
		}
		return claim, nil
	}
	return "", &Refusal{Status: 403, Cause: "the password is wrong, or the identity has none", Rule: "identity"}
}

func (d *digests) stale(r *Request, cause string) *Refusal {
	refusal := d.challengeWith(r, cause, ", stale=true")
	refusal.routine = true
	return refusal
}

func matches(c *digest.Credentials, algorithm, method, password string) bool {
	challenge := &digest.Challenge{Realm: c.Realm, Nonce: c.Nonce, Algorithm: algorithm}
	if c.QOP != "" {
		challenge.QOP = []string{c.QOP}
	}
	want, err := digest.Digest(challenge, digest.Options{
		Method: method, URI: c.URI, Count: c.Nc, Username: c.Username, Password: password, Cnonce: c.Cnonce,
	})
	return err == nil && subtle.ConstantTimeCompare([]byte(want.Response), []byte(strings.ToLower(c.Response))) == 1
}
