package policy

import (
	"time"

	"mcxd/internal/mc/ident"
)

// ServiceConfig is the policy in a service configuration document. It is immutable once built.
type ServiceConfig struct {
	Aliases map[ident.URI]*Alias
	// GroupTimeLimit ends a group's emergency state. 0 means that nothing does.
	GroupTimeLimit time.Duration
	// The priorities are as in a Resource-Priority header (mcpttp.15), or empty.
	EmergencyPriority, PerilPriority, NormalPriority string
}

// Alias is a functional alias.
type Alias struct {
	Users          map[ident.User]bool // who may activate it
	MaxActivations int                 // 0 means no limit
	AllowTakeover  bool
}
