package accounts

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/icholy/digest"

	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
)

const ana, ben ident.URI = "sip:ana@x.example", "sip:ben@x.example"

var settings = Config{
	Realm: "x.example", Passwords: map[ident.URI]string{ana: "ana", ben: "ben"},
	Trust:  []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")},
	Limits: Limits{Failures: 3, PerSource: 5, PerAccount: 6, Window: time.Minute},
}

func open(t testing.TB, disk *store.Memory, config Config) *Accounts {
	st := disk.Open()
	t.Cleanup(func() { st.Close() })
	a, err := Open(st, config)
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func (a *Accounts) mustSet(t testing.TB, user ident.URI, password string) {
	if err := a.store.Update(func(tx *store.Tx) error { return a.Set(tx, user, password) }); err != nil {
		t.Fatal(err)
	}
}

// try logs in from a peer and the hops before it, and returns the outcome.
func (a *Accounts) try(user ident.URI, password, path string) string {
	var addresses []netip.Addr
	for _, text := range strings.Fields(path) {
		addresses = append(addresses, netip.MustParseAddr(text))
	}
	switch err := a.Check(user, password, a.From(addresses[0], addresses[1:]...)); {
	case err == nil:
		return "in"
	case errors.Is(err, ErrWrong):
		return "wrong"
	}
	return "locked"
}

func (a *Accounts) expect(t *testing.T, want string, user ident.URI, password, path string) {
	t.Helper()
	if got := a.try(user, password, path); got != want {
		t.Errorf("%s with %q from %s: got %s, want %s", user, password, path, got, want)
	}
}

func TestStoredPasswordReplacesTheConfiguredAndLasts(t *testing.T) {
	var disk store.Memory
	first := open(t, &disk, settings)
	first.mustSet(t, ana, "nëw: secret")
	first.store.Close()

	a := open(t, &disk, settings)
	a.expect(t, "in", ana, "nëw: secret", "192.0.2.1")
	a.expect(t, "wrong", ana, "ana", "192.0.2.1")
	a.expect(t, "wrong", "sip:nobody@x.example", "", "192.0.2.1")
	err := a.store.Update(func(tx *store.Tx) error {
		if record, _ := store.Encode(a.stored.Get(tx, ana)); bytes.Contains(record, []byte("secret")) {
			t.Error("the password is stored in clear")
		}
		stamp := a.Stamp(tx, ana)
		if !a.Holds(tx, ana, "nëw: secret") || a.Holds(tx, ana, "ana") ||
			!a.Remove(tx, ana) || a.Remove(tx, ana) || a.Stamp(tx, ana) == stamp {
			t.Error("Holds, Remove or Stamp does not follow the stored password")
		}
		for _, bad := range []string{"", "a\r\nb", "\xff", strings.Repeat("a", 257)} {
			if a.Set(tx, ana, bad) == nil {
				t.Errorf("%q was stored", bad)
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	a.expect(t, "in", ana, "ana", "192.0.2.1")
}

func TestDigestWithAStoredPassword(t *testing.T) {
	a := open(t, &store.Memory{}, Config{Realm: "x.example"})
	a.mustSet(t, ben, "secret")
	for _, algorithm := range algorithms {
		for login, works := range map[string]bool{
			"ben secret": true, "ben@x.example secret": true, "sip:ben@x.example secret": true,
			"ben guess": false, "impi secret": false, "impi ": false,
		} {
			name, password, _ := strings.Cut(login, " ")
			challenge := &digest.Challenge{Realm: "x.example", Nonce: "n", Algorithm: algorithm, QOP: []string{"auth"}}
			c, err := digest.Digest(challenge,
				digest.Options{Method: "REGISTER", URI: "sip:x.example", Username: name, Password: password})
			if err != nil {
				t.Fatal(err)
			}
			user, err := a.CheckDigest([]ident.URI{ana, ben}, c, "REGISTER", Source{})
			if (user == ben) != works || errors.Is(err, ErrWrong) == works {
				t.Errorf("%s, %s: got %q, %v", algorithm, login, user, err)
			}
		}
	}
}

func (a *Accounts) guess(t *testing.T, times int, user ident.URI, path string) {
	t.Helper()
	for range times {
		a.expect(t, "wrong", user, "guess", path)
	}
}

func TestLockIsForOneSourceAndEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := Configured(settings)
		a.guess(t, 3, ana, "2001:db8::1")
		time.Sleep(20 * time.Second)
		locked, _ := errors.AsType[*Locked](a.Check(ana, "ana", a.From(netip.MustParseAddr("2001:db8::2"))))
		if locked == nil || locked.RetryAfter() != "40" {
			t.Errorf("the right password from the same /64 got %v", locked)
		}
		a.expect(t, "in", ana, "ana", "2001:db8:1::1")
		a.expect(t, "in", ben, "ben", "2001:db8::1")
		time.Sleep(40 * time.Second)
		a.expect(t, "in", ana, "ana", "2001:db8::1")
	})
}

func TestSprayingLocksASourceButNotItsRecentUsers(t *testing.T) {
	a := Configured(settings)
	a.expect(t, "in", ben, "ben", "192.0.2.1")
	for i := range 5 {
		a.guess(t, 1, ident.URI(fmt.Sprint("sip:", i, "@x.example")), "192.0.2.1")
	}
	a.expect(t, "locked", ana, "ana", "::ffff:192.0.2.1")
	a.expect(t, "in", ben, "ben", "192.0.2.1")
}

func TestManySourcesGetOneTryEach(t *testing.T) {
	a := Configured(settings)
	a.guess(t, 3, ana, "192.0.2.1")
	a.guess(t, 3, ana, "192.0.2.2")
	a.guess(t, 1, ana, "192.0.2.3")
	a.expect(t, "locked", ana, "ana", "192.0.2.3")
	a.expect(t, "in", ana, "ana", "192.0.2.4")
}

func TestUsersBehindAnIMSCoreAreLimitedSeparately(t *testing.T) {
	a := Configured(settings)
	a.guess(t, 3, ana, "10.0.0.1 10.0.0.2 192.0.2.1")
	a.expect(t, "locked", ana, "ana", "10.0.0.1 10.0.0.2 192.0.2.1 198.51.100.1") // a hop that the sender made up
	a.expect(t, "locked", ana, "ana", "192.0.2.1 198.51.100.1")
	a.expect(t, "in", ana, "ana", "10.0.0.1 10.0.0.2 192.0.2.2")
	for i := range 20 {
		a.guess(t, 1, ident.URI(fmt.Sprint("sip:", i, "@x.example")), "10.0.0.1")
	}
	a.expect(t, "in", ben, "ben", "10.0.0.1")

	r := httptest.NewRequest("GET", "/", nil)
	r.RemoteAddr, r.Header["X-Forwarded-For"] = "10.0.0.1:9", []string{"198.51.100.1", "192.0.2.1, 10.0.0.2"}
	if source := a.FromHTTP(r); source.network.String() != "192.0.2.1" {
		t.Errorf("the source is %v", source.network)
	}
}

// FuzzForwardedFor checks that what a sender writes before its own address is ignored.
func FuzzForwardedFor(f *testing.F) {
	a := Configured(settings)
	f.Add("198.51.100.1, [::1]:80")
	f.Fuzz(func(t *testing.T, claimed string) {
		r := &http.Request{RemoteAddr: "10.0.0.1:9", Header: http.Header{"X-Forwarded-For": {claimed + ",192.0.2.1"}}}
		if source := a.FromHTTP(r); source.network.String() != "192.0.2.1" {
			t.Errorf("the source is %v", source.network)
		}
	})
}

func TestParallelGuessesAreCounted(t *testing.T) {
	a := Configured(settings)
	var checked atomic.Int32
	var guessers sync.WaitGroup
	for range 50 {
		guessers.Go(func() {
			if a.try(ana, "guess", "192.0.2.1") == "wrong" {
				checked.Add(1)
			}
		})
	}
	if guessers.Wait(); checked.Load() != 3 {
		t.Errorf("%d guesses were checked", checked.Load())
	}
}

func BenchmarkHash(b *testing.B) {
	for b.Loop() {
		hash(ana, "x.example", "a password of usual length")
	}
}
