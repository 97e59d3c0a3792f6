package policy

import (
	"slices"

	"mcxd/internal/mc/service"
)

// ConstituentCause is the reason why a group may not be a constituent of a
// regroup. The GMS and the MC service server each word it for their own protocol.
type ConstituentCause uint8

// The causes, in the order in which CheckConstituent tests them.
const (
	// MayBeConstituent means that nothing forbids the regroup.
	MayBeConstituent ConstituentCause = iota
	// ConstituentUnknown means that the ID names no group.
	ConstituentUnknown
	// ConstituentTemporary means that the group is itself the result of a regroup.
	ConstituentTemporary
	// ConstituentLacksService means that the group lacks a service that the regroup needs.
	ConstituentLacksService
	// ConstituentDisabled means that the group is disabled.
	ConstituentDisabled
	// ConstituentPreconfigured means that the group is for use only as a preconfigured group.
	ConstituentPreconfigured
	// ConstituentRegroupedAtGMS means that the group is already part of the temporary
	// group Group.Regrouped[0].Into.
	ConstituentRegroupedAtGMS
	// ConstituentRegroupedAtServer means that the group is already part of the regroup
	// Status.RegroupedInto.
	ConstituentRegroupedAtServer
	// ConstituentInEmergency means that the group is in the emergency state.
	ConstituentInEmergency
)

// CheckConstituent applies the rules of TS 23.280 10.2.4.4 and TS 22.280 6.6.2.2, and
// returns the first cause that keeps a group out of a regroup. group is nil if the ID
// names none. The group must have each of the needed services.
func CheckConstituent(group *Group, status Status, allowInEmergency bool, needed ...service.ID) ConstituentCause {
	switch {
	case group == nil:
		return ConstituentUnknown
	case group.Temporary:
		return ConstituentTemporary
	case slices.ContainsFunc(needed, func(svc service.ID) bool { return !group.Services[svc] }):
		return ConstituentLacksService
	case group.Disabled:
		return ConstituentDisabled
	case group.PreconfiguredOnly:
		return ConstituentPreconfigured
	case len(group.Regrouped) > 0:
		return ConstituentRegroupedAtGMS
	case status.RegroupedInto != "":
		return ConstituentRegroupedAtServer
	case status.InEmergency() && !allowInEmergency:
		return ConstituentInEmergency
	}
	return MayBeConstituent
}
