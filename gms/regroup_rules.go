package gms

import (
	"cmp"
	"slices"
	"strings"

	"mcxd/gms/internal/access"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/xcap"
)

// mayBeConstituent words the result of policy.CheckConstituent as an XCAP refusal.
// group is nil if the ID has no document.
func mayBeConstituent(id ident.Group, group *policy.Group, status policy.Status, allowInEmergency bool) error {
	if status.IsRegroup {
		return access.Forbid("%s is a regroup at the MC service server, and cannot be regrouped", id)
	}
	switch policy.CheckConstituent(group, status, allowInEmergency) {
	case policy.ConstituentUnknown:
		return access.Forbid("there is no group %s in this system to regroup", id)
	case policy.ConstituentTemporary:
		return access.Forbid("%s is a temporary group, and cannot be regrouped", id)
	case policy.ConstituentDisabled:
		return access.Forbid("group %s is disabled, and cannot be regrouped", id)
	case policy.ConstituentPreconfigured:
		return access.Forbid("group %s is only for use as a preconfigured group, and cannot be regrouped", id)
	case policy.ConstituentRegroupedAtGMS:
		return access.Forbid("group %s is already regrouped into %s; tear that down first", id, group.Regrouped[0].Into)
	case policy.ConstituentRegroupedAtServer:
		return access.Forbid(
			"group %s is already regrouped into %s at the MC service server; remove that regroup first",
			id, status.RegroupedInto)
	case policy.ConstituentInEmergency:
		return access.Forbid(
			"group %s is in the emergency state; cancel that first, or set regroup.allow_in_emergency", id)
	case policy.MayBeConstituent, policy.ConstituentLacksService: // regroupServices checks the services
	}
	return nil
}

// regroupServices returns the services that were asked for, or else all that the constituents have
// in common (TS 23.280 10.2.4.1).
func regroupServices(
	asked [service.Count]bool, constituents []*policy.Group,
) (services [service.Count]bool, err error) {
	for _, svc := range service.All {
		lacking := slices.IndexFunc(constituents, func(c *policy.Group) bool { return !c.Services[svc] })
		if services[svc] = lacking < 0; asked[svc] && lacking >= 0 && err == nil {
			err = access.Forbid("group %s does not have %s; ask only for services that all the groups have",
				constituents[lacking].ID, svc.Names().Title)
		}
	}
	if !slices.Contains(services[:], true) {
		return services, access.Forbid("the groups have no MC service in common")
	}
	if slices.Contains(asked[:], true) {
		return asked, err
	}
	return services, nil
}

// regroupDefaults returns the highest priority and the lowest security level of
// the constituents. One prearranged constituent makes the regroup prearranged,
// since its members expect to be invited.
func regroupDefaults(constituents []*policy.Group) (defaults [service.Count]policy.Settings) {
	for _, svc := range service.All {
		d := policy.Settings{ProtectMedia: true, ProtectControl: true}
		for _, c := range constituents {
			own := c.Settings[svc]
			d.Priority, d.Prearranged = max(d.Priority, own.Priority), d.Prearranged || own.Prearranged
			d.ProtectMedia = d.ProtectMedia && own.ProtectMedia
			d.ProtectControl = d.ProtectControl && own.ProtectControl
		}
		defaults[svc] = d
	}
	return defaults
}

// regroupedElementFor returns a constituent's <on-network-regrouped> element. The element has one
// priority and one security level, which are those of the temporary group's first service.
func regroupedElementFor(constituent, temporary *policy.Group, requestor ident.User) policy.RegroupMark {
	return policy.RegroupMark{
		Into: temporary.ID, Requestor: requestor, Constituents: temporary.Constituents,
		Settings:        regroupedSettings(temporary)[slices.Index(temporary.Services[:], true)],
		SecurityLowered: lowersSecurity(temporary, constituent),
	}
}

func lowersSecurity(temporary, constituent *policy.Group) bool {
	return slices.ContainsFunc(service.All[:], func(svc service.ID) bool {
		return temporary.Services[svc] && temporary.Settings[svc].ProtectsLessThan(constituent.Settings[svc])
	})
}

func noRegroupWith(peer *peering.Peer) error {
	return access.Forbid("groups may not be regrouped with those of %s: its setting regroup is off", peer)
}

// otherDomains lists the domains of the other systems that take part in a regroup.
func (s *Server) otherDomains(temporary ident.Group, constituents []ident.Group) (domains []string) {
	for _, id := range append([]ident.Group{temporary}, constituents...) {
		if s.isForeign(id) && !slices.Contains(domains, id.Domain()) {
			domains = append(domains, id.Domain())
		}
	}
	return domains
}

// checkPartners refuses a temporary group that does not permit the system of one of its
// constituents.
func (g *groups) checkPartners(group *policy.Group) error {
	partners := slices.DeleteFunc(g.server.otherDomains("", group.Constituents), func(domain string) bool {
		return g.server.config.Peers.Partner(domain) == nil
	})
	if shared, _ := sharedWith(group, partners...); shared == nil || shared.Services != group.Services {
		return xcap.Conflict(xcap.ConstraintFailure,
			"group %s has constituents of %s, which its <partner-systems> must permit in each of its services",
			group.ID, strings.Join(partners, " and "))
	}
	return nil
}

// regroupedSettings returns the settings of a temporary group that its constituents'
// <on-network-regrouped> elements repeat.
func regroupedSettings(temporary *policy.Group) [service.Count]policy.Settings {
	settings := temporary.Settings
	for svc := range settings {
		settings[svc].Prearranged = false
	}
	return settings
}

// checkConstituent refuses a constituent that lacks a service of its temporary group, or does not
// permit a system that takes part.
func (g *groups) checkConstituent(r store.Reader, group *policy.Group) error {
	for _, element := range group.Regrouped {
		into := cmp.Or(g.server.Group(r, element.Into), g.server.partnerRegroups.parsed(r, element.Into))
		shared, err := sharedWith(group, g.server.otherDomains(element.Into, element.Constituents)...)
		if err != nil {
			return xcap.Conflict(xcap.ConstraintFailure,
				"%v, or first tear down %s, into which it is regrouped", err, element.Into)
		}
		for _, svc := range service.All {
			if into != nil && into.Services[svc] && !shared.Services[svc] {
				return xcap.Conflict(xcap.ConstraintFailure,
					"group %s is regrouped into %s, which needs %s of it; tear that down first",
					group.ID, into.ID, svc.Names().Title)
			}
		}
	}
	return nil
}

// checkFormed refuses a change to a formed temporary group that would contradict its constituents'
// <on-network-regrouped> elements.
func checkFormed(before, after *policy.Group) error {
	if len(before.Constituents) == 0 {
		return nil
	}
	if before.Services != after.Services || regroupedSettings(before) != regroupedSettings(after) {
		return xcap.Conflict(xcap.ConstraintFailure,
			"group %s: the services, priority and security level of a regroup are fixed; "+
				"tear it down and form it again", before.ID)
	}
	if slices.ContainsFunc(after.Rosters[:], func(members policy.Roster) bool { return members.Len() > 0 }) {
		return xcap.Conflict(xcap.ConstraintFailure,
			"group %s has the members of its constituents; add the user to one of those", before.ID)
	}
	return nil
}
