package gms

import (
	"slices"

	"mcxd/internal/ident"
	"mcxd/internal/policy"
	"mcxd/internal/service"
	"mcxd/internal/store"
	"mcxd/xcap"
)

// mayBeConstituent holds the rules of TS 23.280 10.2.4.4 and TS 22.280 6.6.2.2.
// group is nil if the ID has no document.
func mayBeConstituent(id ident.Group, group *policy.Group, status policy.Status, allowInEmergency bool) error {
	switch {
	case status.IsRegroup:
		return forbid("%s is a regroup at the MC service server, and cannot be regrouped", id)
	case group == nil:
		return forbid("there is no group %s in this system to regroup", id)
	case group.Temporary:
		return forbid("%s is a temporary group, and cannot be regrouped", id)
	case len(group.Regrouped) > 0:
		return forbid("group %s is already regrouped into %s; tear that down first", id, group.Regrouped[0].Into)
	case status.RegroupedInto != "":
		return forbid("group %s is already regrouped into %s at the MC service server; remove that regroup first", id, status.RegroupedInto)
	case group.Disabled:
		return forbid("group %s is disabled, and cannot be regrouped", id)
	case group.PreconfiguredOnly:
		return forbid("group %s is only for use as a preconfigured group, and cannot be regrouped", id)
	case status.InEmergency() && !allowInEmergency:
		return forbid("group %s is in the emergency state; cancel that first, or set regroup.allow_in_emergency", id)
	}
	return nil
}

// regroupServices gives the services that were asked for, or else all that the
// constituents have in common (TS 23.280 10.2.4.1).
func regroupServices(asked [service.Count]bool, constituents []*policy.Group) (services [service.Count]bool, err error) {
	for _, svc := range service.All {
		lacking := slices.IndexFunc(constituents, func(c *policy.Group) bool { return !c.Services[svc] })
		if services[svc] = lacking < 0; asked[svc] && lacking >= 0 && err == nil {
			err = forbid("group %s does not have %s; ask only for services that all the groups have", constituents[lacking].ID, svc.Names().Title)
		}
	}
	if !slices.Contains(services[:], true) {
		return services, forbid("the groups have no MC service in common")
	}
	if slices.Contains(asked[:], true) {
		return asked, err
	}
	return services, nil
}

// regroupDefaults gives the highest priority and the lowest security level of
// the constituents. One prearranged constituent makes the regroup prearranged,
// since its members expect to be invited.
func regroupDefaults(constituents []*policy.Group) (defaults [service.Count]policy.Settings) {
	for _, svc := range service.All {
		d := policy.Settings{ProtectMedia: true, ProtectControl: true}
		for _, c := range constituents {
			own := c.Settings[svc]
			d.Priority, d.Prearranged = max(d.Priority, own.Priority), d.Prearranged || own.Prearranged
			d.ProtectMedia, d.ProtectControl = d.ProtectMedia && own.ProtectMedia, d.ProtectControl && own.ProtectControl
		}
		defaults[svc] = d
	}
	return defaults
}

// markFor gives a constituent's mark. A mark has one priority and one security
// level, which are those of the temporary group's first service.
func markFor(constituent, temporary *policy.Group, requestor ident.User) policy.RegroupMark {
	mark := policy.RegroupMark{
		Into: temporary.ID, Requestor: requestor, Constituents: temporary.Constituents,
		Settings: markedSettings(temporary)[slices.Index(temporary.Services[:], true)],
	}
	for _, svc := range service.All {
		mark.SecurityLowered = mark.SecurityLowered || temporary.Services[svc] && temporary.Settings[svc].ProtectsLessThan(constituent.Settings[svc])
	}
	return mark
}

// markedSettings gives those settings of a temporary group that its marks rest on.
func markedSettings(temporary *policy.Group) [service.Count]policy.Settings {
	settings := temporary.Settings
	for svc := range settings {
		settings[svc].Prearranged = false
	}
	return settings
}

// checkConstituent refuses a constituent that lacks a service of its temporary group.
func (g *groups) checkConstituent(r store.Reader, group *policy.Group) error {
	for _, mark := range group.Regrouped {
		into := g.server.Group(r, mark.Into)
		for _, svc := range service.All {
			if into != nil && into.Services[svc] && !group.Services[svc] {
				return xcap.Conflict(xcap.ConstraintFailure,
					"group %s is regrouped into %s, which needs %s of it; tear that down first", group.ID, into.ID, svc.Names().Title)
			}
		}
	}
	return nil
}

// checkFormed refuses a change to a formed temporary group that would make the
// marks of its constituents untrue.
func checkFormed(before, after *policy.Group) error {
	if len(before.Constituents) == 0 {
		return nil
	}
	if before.Services != after.Services || markedSettings(before) != markedSettings(after) {
		return xcap.Conflict(xcap.ConstraintFailure,
			"group %s: the services, priority and security level of a regroup are fixed; tear it down and form it again", before.ID)
	}
	if slices.ContainsFunc(after.Rosters[:], func(members policy.Roster) bool { return members.Len() > 0 }) {
		return xcap.Conflict(xcap.ConstraintFailure, "group %s has the members of its constituents; add the user to one of those", before.ID)
	}
	return nil
}
