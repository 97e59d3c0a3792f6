package policy

import (
	"math"

	"mcxd/internal/ident"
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

	AllRights Right = 1<<iota - 1
)

// Profile is what a user profile means. It is immutable once built.
type Profile struct {
	User ident.User
	// Groups are those that the stored profile lists, and Implicit those to
	// which the server affiliates the user at service authorisation.
	Groups, Implicit []ident.Group
	// N2 is MaxAffiliationsN2, or 0 if that is absent. ZeroN2 tells a written 0
	// from an absent one. AffiliationLimit puts the two together.
	N2 int
	// MaxDevices limits simultaneous service authorisations. 0 means not set.
	MaxDevices int
	// Index tells a user's profiles apart, and Preselected marks the default.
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
