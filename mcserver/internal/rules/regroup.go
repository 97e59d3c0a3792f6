package rules

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
)

// MayBePreconfigured checks the preconfigured group of a new regroup. g is nil if there is none.
func MayBePreconfigured(g *policy.Group, id ident.Group, svc service.ID) refuse.Reason {
	if g == nil {
		return refuse.New(id, refuse.RuleNoGroup, "there is no preconfigured group %s", id)
	}
	why := CheckUsable(g, id, svc)
	if !why.Refused() && g.Temporary {
		return refuse.New(id, refuse.RuleTemporary, "%s is a temporary group, and cannot be the preconfigured one", id)
	}
	return why
}

// MayBeConstituent words policy.CheckConstituent for SIP. g is nil if the ID names no group.
func MayBeConstituent(
	g *model.Group, id ident.Group, status policy.Status, allowInEmergency bool,
) (refuse.Warning, refuse.Reason) {
	if g == nil {
		return refuse.NoGroupDocument, refuse.NoSuchGroup(id)
	}
	switch policy.CheckConstituent(g.Group, status, allowInEmergency, g.Service) {
	case policy.ConstituentTemporary:
		return refuse.Forbidden,
			refuse.New(id, refuse.RuleTemporary, "%s is a temporary group or a regroup, and cannot be regrouped", id)
	case policy.ConstituentLacksService:
		return refuse.NoGroupDocument, refuse.LacksService(id, g.Service)
	case policy.ConstituentDisabled:
		return refuse.GroupDisabled, refuse.IsDisabled(id)
	case policy.ConstituentPreconfigured:
		return refuse.Forbidden, refuse.IsPreconfigured(id)
	case policy.ConstituentRegroupedAtGMS:
		return refuse.GroupRegrouped, refuse.IsRegrouped(id, g.Regrouped[0].Into)
	case policy.ConstituentRegroupedAtServer:
		return refuse.GroupRegrouped, refuse.IsRegrouped(id, status.RegroupedInto)
	case policy.ConstituentInEmergency:
		return refuse.ConstituentInEmergency, refuse.New(id, refuse.RuleEmergency, "group %s is in the emergency state", id)
	}
	return refuse.Warning{}, refuse.Reason{}
}
