package policy

import (
	"math"

	"mcxd/internal/mc/ident"
)

// Right is something that a user profile can allow. Rights are bits, so |
// makes a set of them.
type Right uint32

// The rights.
const (
	ReadOthersAffiliations Right = 1 << iota
	AffiliateOthers              // in mandatory mode
	RecommendAffiliation         // in negotiated mode
	Regroup
	CreateGroups
	CreateGroupBroadcastGroup
	CreateUserBroadcastGroup
	ManageUserAliases
	MakeEmergencyCall
	CancelEmergency
	MakeImminentPerilCall
	CancelImminentPeril
	RaiseEmergencyAlert
	CancelEmergencyAlert
	QueryOthersAliases // functional aliases, as are the next two
	TakeOverAlias
	BindAlias // to a group

	AllRights Right = 1<<iota - 1
)

// Profile is the policy in a user profile. It is immutable once built.
type Profile struct {
	User ident.User
	Name string // for display; may be empty
	// Groups are those that the stored profile lists, and Implicit those to
	// which the server affiliates the user at service authorisation.
	Groups, Implicit []ident.Group
	// Aliases are the functional aliases that the user may activate.
	Aliases []ident.URI
	// The one group on which the user may raise an alert, or make an emergency or
	// an imminent peril call. Each is empty if the user may choose.
	AlertGroup, EmergencyGroup, PerilGroup ident.Group
	Organization                           string
	// MaxCalls is N6, the most group calls at once, or 0 if there is no limit.
	MaxCalls int
	// N2 is MaxAffiliationsN2, or 0 if that is absent. ZeroN2 distinguishes a written 0 from an
	// absent one. AffiliationLimit combines the two.
	N2 int
	// MaxDevices limits simultaneous service authorisations. 0 means not set.
	MaxDevices int
	// Index distinguishes a user's profiles, and Preselected marks the default.
	Index       int
	Rights      Right
	Preselected bool
	Disabled    bool
	ZeroN2      bool
}

// Has reports whether the profile grants the right.
func (p *Profile) Has(right Right) bool { return right != 0 && p.Rights&right == right }

// AffiliationLimit is the most groups to which the user may be affiliated at
// once: math.MaxInt if the profile sets no limit.
func (p *Profile) AffiliationLimit() int {
	if p.N2 == 0 && !p.ZeroN2 {
		return math.MaxInt
	}
	return p.N2
}
