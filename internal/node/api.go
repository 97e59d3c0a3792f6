package node

import "mcxd/gms"

type administration struct{}

func (n *node) mountAPI() error {
	if n.gms != nil {
		n.routes.mount(gms.APIPath, n.gms.API())
	}
	return nil
}
