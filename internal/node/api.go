package node

import "mcxd/gms"

func (n *node) mountAPI() error {
	if n.gms != nil {
		n.routes.mount(gms.APIPath, n.gms.API())
	}
	return nil
}
