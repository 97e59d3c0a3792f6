package node

import (
	"mcxd/internal/store"
	"mcxd/internal/token"
)

func (n *node) openStore() (err error) {
	if n.store, err = store.Open(n.config.Data, n.log); err != nil {
		return err
	}
	n.onClose(n.store.Close)
	return nil
}

func (n *node) openTokens() error {
	key, err := token.OpenKey(n.config.Data)
	if err != nil {
		return err
	}
	n.verifier = token.NewVerifier(key, n.config.Tokens.Issuers, n.log)
	n.onClose(func() error {
		n.verifier.Close()
		return nil
	})
	return nil
}
