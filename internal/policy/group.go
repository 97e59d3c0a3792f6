package policy

import (
	"mcxd/internal/geo"
	"mcxd/internal/ident"
	"mcxd/internal/service"
)

// Group is what a group document means. It is immutable once built.
type Group struct {
	ID       ident.Group
	Disabled bool
	Services [service.Count]bool
	// Permitted is the area within which a member may affiliate, and Mandatory
	// the one outside which it is de-affiliated. nil means no such fence.
	Permitted, Mandatory geo.Area
}
