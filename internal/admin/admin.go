// Package admin is what an administrator sees and changes: the JSON shapes of
// /api/v1, and the two interfaces through which the GMS and the MC service
// server supply them. The API's server and its client both build on it.
package admin

import (
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
)

const (
	// Prefix starts every path of the API.
	Prefix = "/api/v1"
	// ProgressHeader says, in a response 102, how much of a batch is checked.
	ProgressHeader = "Progress"
	// ExportType is the media type of an export.
	ExportType = "application/octet-stream"
	// NeedsAdmin is the reason for which others than admins are refused.
	NeedsAdmin = "the JSON API needs an admin's token, such as mcxd token --admin prints"
)

// Page is a part of a list.
type Page[T any] struct {
	Items []T    `json:"items"`
	Total int    `json:"total" doc:"The number of items on all pages"`
	Next  string `json:"next,omitempty" doc:"The cursor of the next page. The last page has none"`
}

// System says what a node is.
type System struct {
	Domain string     `json:"domain"`
	Role   string     `json:"role" enum:"all,gms,mcserver"`
	Caller ident.User `json:"caller" doc:"The user of the access token"`
	Rights []string   `json:"rights" doc:"Every right that a user can have"`
}

// User is a user, as its default profile in its first service describes it.
type User struct {
	ID          ident.User    `json:"id"`
	Name        string        `json:"name"`
	Services    []string      `json:"services" doc:"Those in which it has a profile"`
	Disabled    bool          `json:"disabled"`
	Rights      []string      `json:"rights"`
	N2          *int          `json:"n2,omitempty" doc:"The most groups to which it may be affiliated at once. Absent means no limit"`
	Groups      []ident.Group `json:"groups" doc:"Those that list it as a member"`
	PasswordSet bool          `json:"password_set"`
	Devices     []Device      `json:"devices"`
	ETag        string        `json:"etag,omitempty" doc:"The version of its profiles, for If-Match"`
}

// Device is one client of a user in one service.
type Device struct {
	User         ident.User    `json:"user"`
	Service      string        `json:"service"`
	Client       ident.Client  `json:"client"`
	Identity     ident.URI     `json:"identity,omitempty" doc:"Its SIP identity"`
	Contact      string        `json:"contact,omitempty"`
	Authorised   bool          `json:"authorised"`
	Affiliations []Affiliation `json:"affiliations"`
	Aliases      []ident.URI   `json:"aliases" doc:"The functional aliases that it has activated"`
	Position     *Position     `json:"position,omitempty"`
}

// Affiliation is a group to which a device is affiliated.
type Affiliation struct {
	Group   ident.Group `json:"group"`
	Since   time.Time   `json:"since"`
	Derived bool        `json:"derived,omitempty" doc:"It follows from a regroup"`
}

// Position is a device's last report.
type Position struct {
	Point
	At time.Time `json:"at"`
}

// Kind distinguishes ordinary groups, preconfigured groups and regroups.
type Kind string

// The kinds. The last two are regroups.
const (
	Ordinary      Kind = "group"
	Template      Kind = "template"        // only for use as a preconfigured group
	Temporary     Kind = "temporary-group" // at the GMS
	Preconfigured Kind = "preconfigured"   // at the MC service server
)

// Group is a group or a regroup, without its members.
type Group struct {
	ID          ident.Group         `json:"id"`
	Name        string              `json:"name"`
	Kind        Kind                `json:"kind" enum:"group,template,temporary-group,preconfigured"`
	Disabled    bool                `json:"disabled"`
	MemberCount int                 `json:"member_count"`
	MaxMembers  int                 `json:"max_members,omitempty"`
	Dispatchers []ident.User        `json:"dispatchers" doc:"Those whom a rule names as allowed to see who is affiliated"`
	Services    []GroupService      `json:"services"`
	Permitted   []Shape             `json:"permitted_area" doc:"Where a member may affiliate. Empty means anywhere"`
	Mandatory   []Shape             `json:"mandatory_area" doc:"Outside it a member is de-affiliated"`
	Regroup     *policy.RegroupData `json:"regroup,omitempty" doc:"The regroup that it is, or is a constituent of"`
	ETag        string              `json:"etag,omitempty" doc:"The version of its document, for If-Match"`
}

// GroupService is a group's settings and state in one service.
type GroupService struct {
	Service        string `json:"service"`
	Priority       uint8  `json:"priority"`
	Prearranged    bool   `json:"prearranged"`
	ProtectMedia   bool   `json:"protect_media"`
	ProtectControl bool   `json:"protect_control"`
	Activity
}

// Activity is what goes on in a group in one service.
type Activity struct {
	Affiliated  int              `json:"affiliated" doc:"The number of affiliated users"`
	Emergency   policy.Emergency `json:"emergency"`
	Alerts      []ident.User     `json:"alerts,omitempty" doc:"The users with an outstanding emergency alert"`
	CallOngoing bool             `json:"call_ongoing"`
}

// PendingNotice is a MESSAGE about a group that one client has not taken.
type PendingNotice struct {
	User       ident.User   `json:"user"`
	Client     ident.Client `json:"client"`
	Service    string       `json:"service"`
	Kind       string       `json:"kind" enum:"alert,alert-cancellation,emergency-state,receipt,area,regroup,regroup-removal"`
	Group      ident.Group  `json:"group"`
	Originator ident.User   `json:"originator,omitempty" doc:"The user whose alert it is about"`
	Since      time.Time    `json:"since"`
	Failure    string       `json:"failure,omitempty" doc:"The outcome of the last attempt, if one has failed"`
	Refused    bool         `json:"refused" doc:"The client has refused the alert, so it is not sent again"`
}

// Member is an entry of a group's member list.
type Member struct {
	User            ident.User `json:"user"`
	Name            string     `json:"name" doc:"From its profile"`
	Priority        uint8      `json:"priority"`
	ParticipantType string     `json:"participant_type,omitempty"`
	Affiliated      []string   `json:"affiliated" doc:"The services in which it is affiliated to the group"`
}

// Source is a group's document.
type Source struct {
	XML  string `json:"xml"`
	ETag string `json:"etag,omitempty" doc:"Ignored in a request: use If-Match"`
}

// DynamicData is what the GMS knows of a group's dynamic data.
type DynamicData struct {
	Group         ident.Group                 `json:"group"`
	Affiliations  []AffiliatedUser            `json:"affiliations"`
	RegroupedInto *RegroupRef                 `json:"regrouped_into,omitempty"`
	Emergency     map[string]policy.Emergency `json:"emergency,omitempty" doc:"By service"`
	Server        []policy.GroupData          `json:"server,omitempty" doc:"What the MC service server holds. All else is the GMS's view of it"`
}

// RegroupRef names a regroup.
type RegroupRef struct {
	ID   ident.Group `json:"id"`
	Kind Kind        `json:"kind"`
}

// AffiliatedUser is a user with the clients at which it is affiliated.
type AffiliatedUser struct {
	Service string         `json:"service"`
	User    ident.User     `json:"user"`
	Clients []ident.Client `json:"clients"`
}
