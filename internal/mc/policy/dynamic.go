package policy

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// DynamicSource is the GMS's access to the dynamic data that the MC service
// server holds (TS 23.280 10.1.5.6.3).
type DynamicSource interface {
	// SubscribeAffiliations calls notify with every member that is affiliated to the group, and
	// then with each committed change, in order, until cancel is called. A status may be repeated.
	// notify must not block or use the store.
	//
	// Neither SubscribeAffiliations nor cancel may be called inside a View or a transaction. A
	// table's commit listener may call both.
	SubscribeAffiliations(group ident.Group, notify func(Affiliation)) (cancel func())
}

// Affiliation is one member's affiliation status in one group.
type Affiliation struct {
	Service service.ID
	User    ident.User
	// Clients are those at which the user is affiliated. None means that the
	// user is de-affiliated.
	Clients []ident.Client
}
