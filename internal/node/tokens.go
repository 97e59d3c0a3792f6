package node

import (
	"mcxd/internal/auth/token"
	"mcxd/internal/store"
)

func (n *Node) openTokens() error {
	key, err := n.signingKey()
	if err != nil {
		return err
	}
	issuers, err := n.outsideIssuers()
	if err != nil {
		return err
	}
	n.verifier = token.NewVerifier(key, issuers, n.log)
	n.onStart(n.verifier.Start)
	n.onClose(func() error {
		n.verifier.Close()
		return nil
	})
	return nil
}

func (n *Node) outsideIssuers() (issuers []token.Issuer, err error) {
	// The table is local, so that an export cannot bring keys that this installation never fetched.
	table, err := store.NewLocalTable[string, storedJWKS](n.store, "issuer-keys", nil)
	if err != nil {
		return nil, err
	}
	for _, settings := range n.config.Tokens.Issuers {
		ca, err := n.certificates.addRoots("tokens.issuers.ca", settings.CA)
		if err != nil {
			return nil, err
		}
		issuer := token.Issuer{
			URL: settings.URL, File: settings.File, Issuer: settings.Issuer, Audience: settings.Audience,
			Roots: ca.roots,
		}
		if issuer.URL != nil { // a file outlasts a restart by itself, and removing it must withdraw its keys
			issuer.Store = keyStore{n.store, table}
		}
		issuers = append(issuers, issuer)
	}
	return issuers, nil
}

// storedJWKS is stored under the URL that it came from.
type storedJWKS struct {
	Document []byte `cbor:"1,keyasint"`
}

// keyStore implements token.KeyStore.
type keyStore struct {
	store *store.Store
	table *store.Table[string, storedJWKS]
}

func (k keyStore) Load(url string) (jwks []byte) {
	k.store.View(func(r store.Reader) {
		if stored := k.table.Get(r, url); stored != nil {
			jwks = stored.Document
		}
	})
	return jwks
}

func (k keyStore) Save(url string, jwks []byte) error {
	return k.store.Update(func(tx *store.Tx) error {
		k.table.Put(tx, url, &storedJWKS{jwks})
		return nil
	})
}
