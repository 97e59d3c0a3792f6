package sipbody

import (
	"maps"
	"math"
	"slices"
	"strconv"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
)

// Forever is the only lifetime that an affiliation or an alias may ask for, in seconds.
const Forever = math.MaxUint32

// ExpiryFrom returns the end of that lifetime.
func ExpiryFrom(start store.Instant) time.Time { return start.Add(Forever * time.Second).Time() }

// RenderMember writes the wanted items of a member's tuple, for RenderGroupData.
func RenderMember(svc service.ID, m policy.MemberData, items Items) string {
	p := newWriter(svc.Names().PresencePrefix, "")
	p.member(m, items)
	p.endTuple()
	return p.finish()
}

// RenderGroupData writes the wanted items of a group's dynamic data (TS 24.379
// 9.2.2.3.10). What the service's schema has no name for is in our namespace.
// The tuples are further members, which RenderMember has written beforehand.
func RenderGroupData(svc service.ID, entity string, data *policy.GroupData, items Items, tuples ...string) string {
	names := svc.Names()
	p := newPresence(names.PresencePrefix, names.PresenceNS, "", entity, true)
	for _, member := range data.Members {
		p.member(member, items)
	}
	p.endTuple()
	size := usualDocument
	for _, tuple := range tuples {
		size += len(tuple)
	}
	p.out = slices.Grow(p.out, size)
	p.text(tuples...)
	if e := data.Emergency; items&EmergencyItem != 0 && names.HasCalls && e.State != policy.Normal {
		p.open("groupStatus")
		p.optional("ModifiedBy", string(e.ModifiedBy))
		p.text(">", string(e.State), "</", p.prefix, ":groupStatus>\n")
	}
	if names.HasCalls && items&(BroadcastItem|RegroupItem|CallItem) != 0 {
		p.additionalData(data, items)
	}
	p.extensions(data, items)
	return p.End()
}

// RenderServingPublish writes the PUBLISH in which the serving server lists all of a user's affiliated
// clients for the server that owns the group (TS 24.379 9.2.2.2.6).
func RenderServingPublish(
	svc service.ID, group ident.Group, user ident.User, clients []ident.Client, pid string,
) string {
	p := NewPresence(svc, string(group))
	p.Tuple(string(user))
	for _, client := range clients {
		p.open("affiliation")
		p.attr("client", string(client))
		p.text("/>\n")
	}
	p.PID(pid)
	return p.End()
}

// RenderOwningNotify writes the NOTIFY from the owning server to the serving server (TS 24.379 9.2.2.3.5).
// It has the members, any p-id, and in our namespace the regroup.
func RenderOwningNotify(svc service.ID, entity string, data *policy.GroupData, pid string) string {
	p := newPresence(svc.Names().PresencePrefix, svc.Names().PresenceNS, "p-id", entity, true)
	for _, member := range data.Members {
		p.member(member, AffiliationItem)
	}
	if p.endTuple(); pid != "" {
		p.PID(pid)
	}
	p.extensions(data, RegroupItem)
	return p.End()
}

func (p *Presence) member(m policy.MemberData, items Items) {
	affiliations, aliases := items&AffiliationItem != 0, items&AliasItem != 0 && len(m.Aliases) > 0
	if !affiliations && !aliases {
		return
	}
	p.Tuple(string(m.User))
	if affiliations {
		for _, c := range m.Clients {
			p.open("affiliation")
			p.attr("client", string(c.Client))
			p.optional("mcxd:contact", c.Contact)
			p.expiresAndEnd(ExpiryFrom(c.Since))
		}
	}
	if aliases {
		for _, alias := range m.Aliases {
			p.open("functionalAlias")
			p.attr("functionalAliasID", string(alias))
			p.text("/>\n")
		}
	}
}

func (p *Presence) additionalData(data *policy.GroupData, items Items) {
	p.open("additionalData")
	if items&BroadcastItem != 0 && len(data.BroadcastAliases) > 0 {
		p.attr("groupBroadcastAlias", string(data.BroadcastAliases[0]))
	}
	if items&RegroupItem != 0 && data.Regroup != nil {
		p.attr("groupRegroupAlias", string(data.Regroup.ID))
	}
	if items&CallItem != 0 {
		p.attr("groupCallOngoing", strconv.FormatBool(data.CallOngoing))
	}
	p.text("/>\n")
}

func (p *Presence) extensions(data *policy.GroupData, items Items) {
	if items&EmergencyItem != 0 {
		if e := data.Emergency; e.State == policy.Normal && e.ModifiedBy != "" {
			p.extension("cancelled", "by", string(e.ModifiedBy))
		}
		for _, user := range data.Alerts {
			p.extension("alert", "user", string(user))
		}
	}
	if items&BroadcastItem != 0 {
		for _, group := range data.BroadcastAliases {
			p.extension("designation", "kind", "broadcast", "uri", string(group))
		}
		for _, uri := range data.Aliases {
			p.extension("designation", "kind", "alias", "uri", string(uri))
		}
	}
	if items&MediaItem != 0 && data.Media != "" {
		p.text("<mcxd:media>")
		p.out = xmltree.AppendEscaped(p.out, data.Media)
		p.text("</mcxd:media>\n")
	}
	if items&RegroupItem != 0 && data.Regroup != nil {
		p.regroup(data.Regroup)
	}
	if items&AliasItem != 0 {
		for _, user := range slices.Sorted(maps.Keys(data.Bindings)) {
			p.extension("alias-binding", "user", string(user), "alias", string(data.Bindings[user]))
		}
	}
}

func (p *Presence) regroup(r *policy.RegroupData) {
	p.text("<mcxd:regroup")
	p.attr("uri", string(r.ID))
	p.optional("preconfigured-group", string(r.Preconfigured))
	p.optional("requestor", string(r.Requestor))
	if r.SecurityLowered {
		p.attr("security-lowered", "true")
	}
	p.text(">\n")
	for _, group := range r.Constituents {
		p.extension("constituent", "uri", string(group))
	}
	p.text("</mcxd:regroup>\n")
}

// extension adds an empty element of ours, with attributes as names and values.
func (p *Presence) extension(name string, attributes ...string) {
	p.text("<mcxd:", name)
	for pair := range slices.Chunk(attributes, 2) {
		p.attr(pair[0], pair[1])
	}
	p.text("/>\n")
}
