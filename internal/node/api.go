package node

import (
	"net/netip"

	"mcxd/internal/admin"
	"mcxd/internal/admin/api"
	"mcxd/internal/config"
	"mcxd/internal/remote/remotegms"
)

// administration is the JSON API, to which later steps may add operations.
type administration struct {
	api      *api.Server
	catalogs admin.Catalogs
	copies   *remotegms.Source // nil unless the role is mcserver
}

// HTTPAddress is where a command on this machine reaches a node with these settings.
func HTTPAddress(cfg *config.Config) netip.AddrPort { return dialable(cfg.HTTP.Listen) }

func (n *Node) mountAPI() error {
	settings := api.Config{
		Domain: n.config.Domain, Role: string(n.config.Role), Catalogs: &n.catalogs,
		Store: n.store, Verifier: n.verifier, Accounts: n.accounts, Peers: n.peers, Log: n.log,
	}
	if n.mcserver != nil {
		settings.Live = n.mcserver.Admin(settings.Catalogs)
		settings.Policy = settings.Live.Policy()
	}
	if n.gms != nil {
		settings.Documents, settings.DynamicData, settings.Policy = n.gms.Admin(settings.Catalogs), n.gms.API(), n.gms
	}
	if n.copies != nil {
		settings.Copies = n.copies.Admin(settings.Catalogs)
	}
	n.api = api.New(settings)
	n.routes.mount(admin.Prefix+"/", n.api)
	return nil
}
