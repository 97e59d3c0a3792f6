package policy

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// StatusSource is the GMS's access to the regroup and emergency status that the
// MC service server holds (TS 23.280 10.1.5.6.3).
type StatusSource interface {
	// Status may be called inside a transaction, so that of two regroups that share a constituent
	// only one can be stored.
	Status(r store.Reader, group ident.Group) Status
	// SubscribeStatus calls notify with the group's status, and then with each committed change.
	// The rules of SubscribeAffiliations apply.
	SubscribeStatus(group ident.Group, notify func(Status)) (cancel func())
	// Describe returns all the dynamic data of a group or a regroup, for each
	// service that it has. It must not be called inside a View or a transaction.
	Describe(group ident.Group) []GroupData
}

// Status is what decides whether a group may be regrouped.
type Status struct {
	// RegroupedInto is the regroup, made with a preconfigured group, of which
	// this group is a constituent.
	RegroupedInto ident.Group
	// IsRegroup says that the ID is that of such a regroup, which has no document.
	IsRegroup bool
	Emergency [service.Count]Emergency
}

// InEmergency reports whether the group is in the emergency state in any service.
func (s Status) InEmergency() bool {
	for _, e := range s.Emergency {
		if e.State == InEmergency {
			return true
		}
	}
	return false
}

// EmergencyState is spelt as in <groupStatus>, which has no word for Normal.
type EmergencyState string

// The states of a group.
const (
	Normal      EmergencyState = ""
	InEmergency EmergencyState = "emergency"
	InPeril     EmergencyState = "in-peril"
)

// Emergency is a group's state in one service, and who last changed it.
type Emergency struct {
	State EmergencyState `json:"state,omitempty"`
	// ModifiedBy is empty if nobody has, or if the timer ended the state.
	ModifiedBy ident.User `json:"modified_by,omitempty"`
}

// GroupData is a group's dynamic data in one service (TS 23.280 table 10.1.5.5.1-1).
type GroupData struct {
	Service   string       `json:"service"`
	Emergency Emergency    `json:"emergency"`
	Alerts    []ident.User `json:"alerts,omitempty"` // the users with an outstanding emergency alert
	Members   []MemberData `json:"affiliated"`
	// BroadcastAliases are the broadcast groups that include this one, and
	// Aliases the further URIs that its document gives it.
	BroadcastAliases []ident.Group `json:"broadcast_aliases,omitempty"`
	Aliases          []ident.URI   `json:"aliases,omitempty"`
	CallOngoing      bool          `json:"call_ongoing"`
	Media            string        `json:"media,omitempty"` // the SDP of the ongoing call
	Regroup          *RegroupData  `json:"regroup,omitempty"`
	// Bindings holds the functional alias that each user has bound to the group.
	Bindings map[ident.User]ident.URI `json:"alias_bindings,omitempty"`
}

// MemberData is an affiliated member.
type MemberData struct {
	User    ident.User   `json:"user"`
	Clients []ClientData `json:"clients"`
	Aliases []ident.URI  `json:"functional_aliases,omitempty"` // those that it has activated
}

// ClientData is a client at which a member is affiliated.
type ClientData struct {
	Client  ident.Client  `json:"client"`
	Contact string        `json:"contact,omitempty"`
	Since   store.Instant `json:"since_ms"`
}

// RegroupData is a regroup that the group is, or is a constituent of.
type RegroupData struct {
	ID ident.Group `json:"id"`
	// Preconfigured is the preconfigured group of a regroup at the MC service server. It is empty
	// for a temporary group of the GMS.
	Preconfigured ident.Group   `json:"preconfigured_group,omitempty"`
	Constituents  []ident.Group `json:"constituents,omitempty"`
	Requestor     ident.User    `json:"requestor,omitempty"`
	// SecurityLowered says that the regroup protects less than this constituent does.
	SecurityLowered bool `json:"security_lowered,omitempty"`
}
