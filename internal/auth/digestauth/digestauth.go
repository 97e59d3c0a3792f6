// Package digestauth implements what digest authentication has in common in SIP (RFC 3261 22, RFC 8760)
// and in HTTP (RFC 7616). A server has one Nonces. It sends a client the result of Challenges, and
// passes the client's credentials to Check. The package holds no passwords: the caller finds the user's,
// and compares it with Matches.
package digestauth

import (
	"cmp"
	"crypto/hmac"
	"crypto/md5"
	"crypto/rand"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/subtle"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/icholy/digest"

	"mcxd/internal/clusterbus"
	"mcxd/internal/lib/ttl"
	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
)

const nonceLifetime = 5 * time.Minute

// Nonces makes and checks nonces. A nonce carries a MAC, so a challenge needs no stored state.
type Nonces struct {
	key  [32]byte
	used *ttl.Map[nonceUse, struct{}]
	bus  *clusterbus.Bus // nil outside a cluster
}

type nonceUse struct {
	nonce string
	count int
}

// NewNonces returns a Nonces with a random key, for a single node.
func NewNonces() *Nonces {
	n := &Nonces{used: ttl.NewMap[nonceUse, struct{}](nonceLifetime, 1<<20)}
	_, _ = rand.Read(n.key[:])
	return n
}

// Shared returns a Nonces whose nonces are valid on every node that has the key. Each node broadcasts
// the responses that it accepts, so that the others refuse a replay.
func Shared(key [32]byte, bus *clusterbus.Bus) *Nonces {
	n := NewNonces()
	n.key, n.bus = key, bus
	bus.Handle(clusterbus.DigestUsed, func(_ clusterbus.Name, frame []byte) {
		if count, length := binary.Varint(frame); length > 0 {
			n.used.Add(nonceUse{string(frame[length:]), int(count)}, struct{}{})
		}
	})
	return n
}

// A nonce is the store's time (4 bytes), a random salt (8) and a MAC (12) that binds
// them to the client's address.
const nonceHead, nonceLength = 12, 24

func (n *Nonces) sign(head []byte, client netip.Addr) []byte {
	mac := hmac.New(sha256.New, n.key[:])
	mac.Write(head)
	mac.Write(client.AsSlice())
	return mac.Sum(slices.Clone(head))[:nonceLength]
}

func (n *Nonces) nonce(client netip.Addr) string {
	head := make([]byte, nonceHead)
	binary.BigEndian.PutUint32(head, uint32(store.Now()/1000))
	_, _ = rand.Read(head[4:])
	return hex.EncodeToString(n.sign(head, client))
}

// Fresh reports whether the nonce was made for this client, and not long ago.
func (n *Nonces) Fresh(nonce string, client netip.Addr) bool {
	raw, err := hex.DecodeString(nonce)
	if err != nil || len(raw) != nonceLength || !hmac.Equal(raw, n.sign(raw[:nonceHead], client)) {
		return false
	}
	const nodesDiffer = 5 * time.Second // at most
	age := store.Now().Sub(store.Instant(binary.BigEndian.Uint32(raw)) * 1000)
	return -nodesDiffer < age && age < nonceLifetime
}

// Challenges returns a WWW-Authenticate value for each algorithm, with a new nonce.
func (n *Nonces) Challenges(client netip.Addr, realm string, algorithms []string) (values []string) {
	nonce := n.nonce(client)
	for _, algorithm := range algorithms {
		values = append(values, `Digest realm="`+realm+`", nonce="`+nonce+`", qop="auth", algorithm=`+algorithm)
	}
	return values
}

// The reasons for which Check asks for a new challenge. Their text is fit to send to the client.
var (
	ErrNotOffered = errors.New("the digest's algorithm or qop was not offered")
	ErrExpired    = errors.New("the nonce has expired")
	ErrReplayed   = errors.New("the nonce was used before with this count")
)

// IsStale reports whether Check refused only the nonce. The new challenge then
// says stale=true, so that the client does not ask its user again (RFC 7616 3.3).
func IsStale(err error) bool { return errors.Is(err, ErrExpired) || errors.Is(err, ErrReplayed) }

// Check verifies credentials that came from the client's address, and returns
// the user that checkPassword found. An error is ErrNotOffered, ErrExpired,
// ErrReplayed, or that of checkPassword.
//
// The order of the steps matters. checkPassword runs only for a fresh nonce, so
// a forged source address cannot use up a user's login attempts. A response is
// recorded only if the password is right, so an unauthenticated sender can
// neither fill the replay cache nor use up another client's nonce count.
func (n *Nonces) Check(
	c *digest.Credentials, client netip.Addr, algorithms []string, checkPassword func() (ident.URI, error),
) (ident.URI, error) {
	switch {
	case !Offered(c, algorithms):
		return "", ErrNotOffered
	case !n.Fresh(c.Nonce, client):
		return "", ErrExpired
	}
	user, err := checkPassword()
	switch {
	case err != nil:
		return "", err
	case !n.Spend(c):
		return "", ErrReplayed
	}
	return user, nil
}

// Spend records a response that has matched. It reports false for a replay.
func (n *Nonces) Spend(c *digest.Credentials) bool {
	use := nonceUse{nonce: strings.Clone(c.Nonce)}
	if c.QOP != "" { // only then is the count signed
		use.count = max(c.Nc, 1)
	}
	_, replayed := n.used.Add(use, struct{}{})
	if !replayed && n.bus != nil {
		n.bus.Broadcast(clusterbus.DigestUsed, append(binary.AppendVarint(nil, int64(use.count)), use.nonce...))
	}
	return !replayed
}

// Algorithm returns the credentials' algorithm, spelled as in our challenges.
func Algorithm(c *digest.Credentials) string { return strings.ToUpper(cmp.Or(c.Algorithm, "MD5")) }

// Offered reports whether the credentials use an algorithm and a qop of our challenges.
func Offered(c *digest.Credentials, algorithms []string) bool {
	return slices.Contains(algorithms, Algorithm(c)) && (c.QOP == "" || strings.EqualFold(c.QOP, "auth"))
}

// Secret returns H(name:realm:password), for an algorithm that we offer.
func Secret(algorithm, name, realm, password string) []byte {
	return hash(algorithm, name, realm, password)
}

// hash returns the hash of words joined by colons.
func hash(algorithm string, words ...string) []byte {
	text := []byte(strings.Join(words, ":"))
	var sum [sha256.Size]byte
	switch algorithm {
	case "SHA-256":
		sum = sha256.Sum256(text)
	case "SHA-512-256":
		sum = sha512.Sum512_256(text)
	default:
		short := md5.Sum(text)
		return short[:]
	}
	return sum[:]
}

// A1 returns, in hex, the Secret for the credentials' user name and realm with this password.
func A1(c *digest.Credentials, password string) string {
	return hex.EncodeToString(Secret(Algorithm(c), c.Username, c.Realm, password))
}

// Matches reports whether the response was made from a1 (RFC 7616 3.4.1).
func Matches(c *digest.Credentials, method, a1 string) bool {
	algorithm, signed := Algorithm(c), []string{a1, c.Nonce}
	if c.QOP != "" {
		signed = append(signed, fmt.Sprintf("%08x", max(c.Nc, 1)), c.Cnonce, c.QOP)
	}
	a2 := hex.EncodeToString(hash(algorithm, method, c.URI))
	want := hex.EncodeToString(hash(algorithm, append(signed, a2)...))
	return subtle.ConstantTimeCompare([]byte(want), []byte(strings.ToLower(c.Response))) == 1
}
