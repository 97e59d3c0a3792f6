// Package delivery gets the MESSAGEs about a group to its MC clients: alerts, their
// cancellations and receipts, changes of the emergency state, regroups and area crossings.
//
// A procedure stores a notice in its own transaction, so a notice exists exactly if the
// change does. A notice for a whole group is one record, whatever the group's size, and a
// repeat replaces it. The sender, which in a cluster runs on the leader, sends each client
// its notices about one group one at a time and in order (RFC 3428 8), and retries each until
// the client gives a final answer or the notice no longer concerns it. It stores in batches
// which clients are left, so a crash can repeat a notice but cannot lose one.
package delivery

import (
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/sip"
)

// Kind is what a notice announces. The values are stored, and the API shows them.
type Kind string

// The kinds.
const (
	Alert          Kind = "alert"
	Cancellation   Kind = "alert-cancellation"
	EmergencyState Kind = "emergency-state"
	Receipt        Kind = "receipt"
	Area           Kind = "area"
	Regroup        Kind = "regroup"
	RegroupRemoval Kind = "regroup-removal"
)

// logNames names the kinds in log messages.
var logNames = map[Kind]string{
	Alert: "the emergency alert", Cancellation: "the cancellation of an alert", EmergencyState: "the emergency notice",
	Receipt: "the emergency receipt", Area: "the group area notice",
	Regroup: "the regroup notice", RegroupRemoval: "the regroup notice",
}

// Recipient is one client of a user.
type Recipient struct {
	User   ident.User   `cbor:"1,keyasint"`
	Client ident.Client `cbor:"2,keyasint,omitempty"`
}

// progress is how far a notice has come with one client that has not taken it.
type progress struct {
	Recipient Recipient `cbor:"1,keyasint"`
	// Failure is the outcome of the last attempt, if one has failed.
	Failure string `cbor:"2,keyasint,omitempty"`
	// Refused marks a client that has refused an alert for good. It is kept for the API.
	Refused bool `cbor:"3,keyasint,omitempty"`
	// NoLocation marks a client for which the alert was too large with its location.
	NoLocation bool `cbor:"4,keyasint,omitempty"`
}

// notice is a stored MESSAGE, with the clients that have not taken it.
type notice struct {
	// Serial orders the notices, and tells a notice from the one that it has replaced.
	Serial  uint64        `cbor:"1,keyasint"`
	At      store.Instant `cbor:"2,keyasint"`
	Kind    Kind          `cbor:"3,keyasint"`
	Service service.ID    `cbor:"4,keyasint,omitempty"`
	Group   ident.Group   `cbor:"5,keyasint"`
	// Originator is the user whose alert the notice is about.
	Originator ident.User `cbor:"6,keyasint,omitempty"`

	// ToAll stands for every affiliated client but Except, until the sender stores To.
	// An Except without a client stands for all the clients of its user.
	ToAll  bool       `cbor:"7,keyasint,omitempty"`
	Except Recipient  `cbor:"8,keyasint,omitzero"`
	To     []progress `cbor:"9,keyasint,omitempty"`
	// Unaffiliated says that the notice still concerns a client that is not in the group.
	Unaffiliated bool `cbor:"10,keyasint,omitempty"`
	// ReplyTo is where the first attempt of a receipt goes.
	ReplyTo *sip.Endpoint `cbor:"11,keyasint,omitempty"`

	CallingUser  ident.User `cbor:"12,keyasint,omitempty"`
	OriginatedBy ident.User `cbor:"13,keyasint,omitempty"`
	Flags        flags      `cbor:"14,keyasint,omitzero"`
	// Alert is nil in an alert for one client, which is sent as it is stored by then.
	Alert   *model.Alert `cbor:"15,keyasint,omitempty"`
	Regroup *regroupBody `cbor:"16,keyasint,omitempty"`
}

// flags holds the indicators of the info body.
type flags struct {
	Alert             sipbody.Flag `cbor:"1,keyasint,omitempty"`
	Emergency         sipbody.Flag `cbor:"2,keyasint,omitempty"`
	Peril             sipbody.Flag `cbor:"3,keyasint,omitempty"`
	AlertReceived     sipbody.Flag `cbor:"4,keyasint,omitempty"`
	EmergencyReceived sipbody.Flag `cbor:"5,keyasint,omitempty"`
	InsideArea        sipbody.Flag `cbor:"6,keyasint,omitempty"`
}

func flagsOf(info *sipbody.Info) flags {
	return flags{info.Alert, info.Emergency, info.Peril, info.AlertReceived, info.EmergencyReceived, info.InsideArea}
}

// agreeWith reports whether the indicators of a state's notice are true of a group in that state.
func (f flags) agreeWith(state policy.EmergencyState) bool {
	return f.Emergency != sipbody.FlagOf(state != policy.InEmergency) && f.Peril != sipbody.FlagOf(state != policy.InPeril)
}

type regroupBody struct {
	Preconfigured ident.Group   `cbor:"1,keyasint,omitempty"`
	Groups        []ident.Group `cbor:"2,keyasint,omitempty"`
	Users         []ident.User  `cbor:"3,keyasint,omitempty"`
}

// noticeKey is the same for two notices if the later one replaces the earlier.
type noticeKey string

// subject is what the keys of two notices share if they say the same, apart from an alert's location.
type subject string

func (n *notice) subject() subject {
	f := n.Flags
	indicators := string([]byte{
		'0' + byte(f.Alert), '0' + byte(f.Emergency), '0' + byte(f.Peril), '0' + byte(f.InsideArea),
	})
	return subject(strings.Join([]string{string(n.groupKey()), string(n.Kind), indicators, string(n.Originator)}, " "))
}

// key returns a notice's key. to is zero for a notice that is not for one client alone.
func (s subject) key(to Recipient) noticeKey {
	return noticeKey(string(s) + " " + string(to.User) + " " + string(to.Client))
}

func (n *notice) groupKey() model.GroupKey { return model.Scope(n.Service, n.Group) }

// dependsOn reports whether a client must get two notices of one group in their order, as it
// must an alert and its cancellation, or the creation and the removal of a regroup.
func (n *notice) dependsOn(other *notice) bool {
	family := func(kind Kind) Kind {
		switch kind {
		case Cancellation:
			return Alert
		case RegroupRemoval:
			return Regroup
		}
		return kind
	}
	return family(n.Kind) == family(other.Kind) && n.Originator == other.Originator
}

func (n *notice) excepts(to Recipient) bool {
	return to.User == n.Except.User && (n.Except.Client == "" || to.Client == n.Except.Client)
}

// render returns the bodies for one client. alert is nil unless the notice is an alert.
func (n *notice) render(to *progress, alert *model.Alert) (info sipbody.Info, more []sip.Part) {
	f := n.Flags
	info = sipbody.Info{
		Service: n.Service, RequestURI: ident.URI(to.Recipient.User), CallingUser: n.CallingUser, CallingGroup: n.Group,
		OriginatedBy: n.OriginatedBy, Alert: f.Alert, Emergency: f.Emergency, Peril: f.Peril,
		AlertReceived: f.AlertReceived, EmergencyReceived: f.EmergencyReceived, InsideArea: f.InsideArea,
	}
	switch n.Kind {
	case Alert:
		if info.Organization = alert.Organization; alert.Location != "" && !to.NoLocation {
			more = []sip.Part{{Type: n.Service.Names().LocationType, Body: alert.Location}}
		}
	case Receipt:
		info.Client = to.Recipient.Client
	case Area:
		info.CallingGroup, info.AssociatedGroup = "", n.Group
	case Regroup, RegroupRemoval:
		info.CallingGroup = ""
		more = []sip.Part{outbound.RegroupPart(n.Service, &sipbody.Regroup{
			Remove: n.Kind == RegroupRemoval, ID: n.Group,
			Template: n.Regroup.Preconfigured, Groups: n.Regroup.Groups, Users: n.Regroup.Users,
		})}
	}
	return info, more
}
