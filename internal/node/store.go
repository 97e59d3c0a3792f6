package node

import (
	"context"
	"errors"

	"github.com/rs/zerolog"

	"mcxd/internal/auth/token"
	"mcxd/internal/config"
	"mcxd/internal/store"
)

func (n *Node) openStore() (err error) {
	switch cluster := n.config.Cluster; {
	case n.memory != nil && cluster.Store != "":
		err = errors.New("this node keeps its state in memory, so it cannot use a database: remove the setting store")
	case n.memory != nil:
		n.store = n.memory.Open()
	case cluster.Store == "":
		n.store, err = store.Open(n.config.Data, n.log)
	default:
		n.store, err = store.OpenCluster(n.running, store.Cluster{
			URL: cluster.Store, Domain: n.config.Domain, Role: string(n.config.Role),
			Lease: cluster.Lease, LogSize: cluster.LogSize, Log: n.log,
		})
	}
	if err != nil {
		return err
	}
	n.onStart(n.store.Start)
	n.onClose(n.store.Close)
	return n.joinClusterBus()
}

func (n *Node) signingKey() (*token.Key, error) {
	if n.memory == nil && !n.store.Clustered() {
		return token.OpenKey(n.config.Data)
	}
	return sharedKey(n.store, n.config.Data)
}

func sharedKey(st *store.Store, folder string) (*token.Key, error) {
	return token.ShareKey(folder, func(candidate []byte) ([]byte, error) { return st.Secret("token-key", candidate) })
}

// SigningKey returns, for a command, the key that nodes with these settings use, whether they run or not.
func SigningKey(ctx context.Context, cfg *config.Config) (*token.Key, error) {
	if cfg.Cluster.Store == "" {
		return token.OpenKey(cfg.Data)
	}
	st, err := store.OpenCluster(ctx, store.Cluster{URL: cfg.Cluster.Store, Domain: cfg.Domain, Log: zerolog.Nop()})
	if err != nil {
		return nil, err
	}
	key, err := sharedKey(st, cfg.Data)
	return key, errors.Join(err, st.Close())
}
