package gms

import (
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

func (a administrator) Relist(svc service.ID, profile string, join, leave []ident.Group) (string, error) {
	return document.Relist(svc, profile, join, leave, a.server.config.System)
}
