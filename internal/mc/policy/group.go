package policy

import (
	"hash/maphash"
	"iter"
	"math/bits"
	"slices"
	"time"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// Group is the policy in a group document. It is immutable once built.
type Group struct {
	ID       ident.Group
	Name     string // for display; may be empty
	Disabled bool
	Services [service.Count]bool
	// Permitted is the area within which a member may affiliate, and Mandatory the one outside
	// which it is de-affiliated. nil means that there is no such area.
	Permitted, Mandatory geo.Area

	// Rosters holds the members by each service's IDs. A service that the
	// group lacks has none.
	Rosters [service.Count]Roster
	// MaxMembers is Nc6, or 0 if there is no limit.
	MaxMembers int
	Rules      []Rule
	Settings   [service.Count]Settings
	Calls      [service.Count]CallSettings
	// A member who has activated a functional alias of KeepAffiliated may not
	// de-affiliate. Nor may the last affiliated holder of one of KeepLastAffiliated.
	KeepAffiliated, KeepLastAffiliated []ident.URI
	// Broadcast marks a group that has subordinates, or a level above 0 in the
	// group or the user hierarchy.
	Broadcast bool

	// PreconfiguredOnly marks a group that only supplies the configuration of regroups, and has no
	// calls.
	PreconfiguredOnly bool
	// Temporary marks a group that a regroup forms, of its Constituents if any.
	Temporary    bool
	Constituents []ident.Group
	// Regrouped names the temporary groups of which this one is a constituent.
	Regrouped []RegroupMark

	Aliases      []ident.URI
	Subordinates []ident.Group
	// Retrievers may read the group's document though they are not members.
	Retrievers [service.Count]map[ident.User]bool
	// Partners holds the domains, in lower case, of the partner systems that
	// may interconnect. A nil map permits all, and an empty one none.
	Partners [service.Count]map[string]bool
	// ExternalLists are those that the member list and the rules refer to.
	ExternalLists []ExternalList
}

// Settings is a group's configuration for one service.
type Settings struct {
	Priority    uint8 // larger is higher
	Prearranged bool  // otherwise a chat group
	// The security level. Control is floor control or transmission control.
	ProtectMedia, ProtectControl bool
}

// ProtectsLessThan reports whether the security level lacks something that the other has.
func (s Settings) ProtectsLessThan(other Settings) bool {
	return other.ProtectMedia && !s.ProtectMedia || other.ProtectControl && !s.ProtectControl
}

// CallSettings limits a group's calls in one service. A zero sets no limit.
type CallSettings struct {
	MaxParticipants        int
	MinAffiliated          int // for a call to start
	MaxDuration, HangTimer time.Duration
	// Encodings are the preferred ones, as in an SDP rtpmap; audio comes first.
	Encodings []string
}

// RegroupMark is the <on-network-regrouped> element, in which a constituent's document describes
// its temporary group.
type RegroupMark struct {
	Into         ident.Group
	Requestor    ident.User
	Constituents []ident.Group
	Settings     Settings
	// SecurityLowered says that the temporary group, when it was formed,
	// protected less than this constituent in one of its services.
	SecurityLowered bool
	// Unused has the services that a partner's temporary group lacks.
	Unused [service.Count]bool
}

// ExternalList refers to a list in a resource-lists document.
type ExternalList struct {
	Anchor string
	// Owner is the XUI of the list's document, in canonical form if it is a
	// SIP or TEL URI. It is empty for the global tree.
	Owner string
}

// Member returns a member by its ID in that service.
func (g *Group) Member(svc service.ID, user ident.User) (Member, bool) {
	roster := &g.Rosters[svc]
	if _, at := roster.find(user); at > 0 {
		return roster.members[at-1], true
	}
	return Member{}, false
}

// IDIn returns the ID that a member of one service has in another, or "".
func (g *Group) IDIn(to, from service.ID, user ident.User) ident.User {
	if _, at := g.Rosters[from].find(user); at > 0 && g.Services[to] {
		return g.Rosters[to].members[at-1].ID // each roster has every entry, in order
	}
	return ""
}

// HasMember reports whether the group has the service and lists that ID for it.
func (g *Group) HasMember(svc service.ID, user ident.User) bool {
	_, at := g.Rosters[svc].find(user)
	return at > 0
}

// Members returns the members' IDs in that service, in the document's order.
func (g *Group) Members(svc service.ID) iter.Seq[ident.User] {
	return func(yield func(ident.User) bool) {
		for _, member := range g.Rosters[svc].members {
			if !yield(member.ID) {
				return
			}
		}
	}
}

// PermitsPartner reports whether the group has the service, and lets the partner
// system of that domain, in lower case, interconnect in it.
func (g *Group) PermitsPartner(svc service.ID, domain string) bool {
	return g.Services[svc] && (g.Partners[svc] == nil || g.Partners[svc][domain])
}

// MayRetrieve reports whether the user may read the group's document. Reading
// the other members in it needs GetMemberList as well.
func (g *Group) MayRetrieve(svc service.ID, user ident.User) bool {
	return g.HasMember(svc, user) || g.Retrievers[svc][user]
}

// Member is an entry of the member list, as one service sees it.
type Member struct {
	ID              ident.User
	ParticipantType string
	Priority        uint8 // larger is higher
	// For a call to start, the member must be affiliated, or must answer.
	AffiliationRequired, Required bool
	ReceiveOnly                   bool
}

// Roster is an ordered set of members. Copies share their memory, so services
// with the same members cost no more than one. The zero value is empty.
type Roster struct {
	members []Member
	// slots is a hash table of positions in members, counted from 1. A map would
	// take five times the memory, which is more than the members do.
	slots []int32
}

var rosterSeed = maphash.MakeSeed()

// NewRoster keeps the first member with each ID.
func NewRoster(members ...Member) Roster {
	r := Roster{make([]Member, 0, len(members)), make([]int32, 2<<bits.Len(uint(len(members))))}
	for _, member := range members {
		if slot, at := r.find(member.ID); at == 0 {
			r.members = append(r.members, member)
			r.slots[slot] = int32(len(r.members))
		}
	}
	return r
}

// find returns the user's slot and its content, which is 0 if the user is not a member. Probing
// ends because most slots are free.
func (r *Roster) find(user ident.User) (slot uint64, at int32) {
	if len(r.slots) == 0 {
		return 0, 0
	}
	for slot = maphash.String(rosterSeed, string(user)); ; slot++ {
		slot &= uint64(len(r.slots) - 1)
		if at = r.slots[slot]; at == 0 || r.members[at-1].ID == user {
			return slot, at
		}
	}
}

// Len is the number of members.
func (r Roster) Len() int { return len(r.members) }

// Holds reports whether the roster has exactly these members, in this order.
func (r Roster) Holds(members []Member) bool { return slices.Equal(r.members, members) }
