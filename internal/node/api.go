package node

import (
	"mcxd/internal/admin"
	"mcxd/internal/api"
)

// administration is the JSON API, to which later steps may add operations.
type administration struct{ api *api.Server }

func (n *node) mountAPI() error {
	settings := api.Config{
		Domain: n.config.Domain, Role: string(n.config.Role), Catalogs: &admin.Catalogs{},
		Store: n.store, Verifier: n.verifier, Accounts: n.accounts, Peers: n.peers, Log: n.log,
	}
	if n.mcserver != nil {
		settings.Live = n.mcserver.Admin(settings.Catalogs)
		settings.Policy = settings.Live.Policy()
	}
	if n.gms != nil {
		settings.Documents, settings.DynamicData, settings.Policy = n.gms.Admin(settings.Catalogs), n.gms.API(), n.gms
	}
	n.api = api.New(settings)
	n.routes.mount(admin.Prefix+"/", n.api)
	return nil
}
