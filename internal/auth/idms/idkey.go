package idms

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"sync"

	"github.com/go-jose/go-jose/v4"

	"mcxd/internal/store"
)

// idKey signs ID tokens. It is not the node's own key, because every OpenID
// Connect client supports RS256 and not all support ES256, and so that an ID token cannot
// serve as an access token. It is generated when first needed, since that is slow.
type idKey struct {
	store      *store.Store
	table      *store.Table[string, storedKey]
	generating sync.Mutex
}

type storedKey struct {
	ID    string `cbor:"1,keyasint"`
	PKCS1 []byte `cbor:"2,keyasint"`

	private *rsa.PrivateKey
}

const keyName = "id-token"

func loadIDKey(st *store.Store) (*idKey, error) {
	table, err := store.NewLocalTable(st, "login-key", func(_ string, key *storedKey) (err error) {
		key.private, err = x509.ParsePKCS1PrivateKey(key.PKCS1)
		return err
	})
	return &idKey{store: st, table: table}, err
}

// current returns nil if there is no key yet.
func (k *idKey) current() (key *jose.JSONWebKey) {
	k.store.View(func(r store.Reader) {
		if stored := k.table.Get(r, keyName); stored != nil {
			key = &jose.JSONWebKey{Key: stored.private, KeyID: stored.ID, Algorithm: string(jose.RS256), Use: "sig"}
		}
	})
	return key
}

func (k *idKey) getOrGenerate() (*jose.JSONWebKey, error) {
	k.generating.Lock()
	defer k.generating.Unlock()
	if key := k.current(); key != nil {
		return key, nil
	}
	private, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		return nil, err
	}
	err = k.store.Update(func(tx *store.Tx) error {
		if k.table.Get(tx, keyName) == nil { // or another node was faster
			encoded := x509.MarshalPKCS1PrivateKey(private)
			k.table.Put(tx, keyName, &storedKey{ID: rand.Text(), PKCS1: encoded, private: private})
		}
		return nil
	})
	return k.current(), err
}
