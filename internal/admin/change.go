package admin

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// In a change, whatever is absent stays as it is. An ID may be a bare name:
// alice means sip:alice@ the server's domain.

// UserChange changes a user's default profile in each of its services.
type UserChange struct {
	Name     *string   `json:"name,omitempty" maxLength:"256"`
	Services []string  `json:"services,omitempty" doc:"Those in which it is to have a profile. A new user has all three"`
	Disabled *bool     `json:"disabled,omitempty"`
	Rights   *[]string `json:"rights,omitempty" doc:"Replaces its rights. GET /system lists them; all stands for every one"`
	Grant    []string  `json:"grant,omitempty"`
	Revoke   []string  `json:"revoke,omitempty"`
	N2       *int      `json:"n2,omitempty" minimum:"-1" doc:"-1 removes the limit"`
	Password *string   `json:"password,omitempty"`
	Join     []string  `json:"join,omitempty" doc:"Groups that are to list it. A partner's group is listed in its profiles instead"`
	Leave    []string  `json:"leave,omitempty"`
}

// NoLimit is the N2 of a change that removes the limit.
const NoLimit = -1

// GroupChange changes a group's document. A setting applies to each of its services.
type GroupChange struct {
	Name           *string        `json:"name,omitempty" maxLength:"256"`
	Services       []string       `json:"services,omitempty" doc:"A new group has all three"`
	Disabled       *bool          `json:"disabled,omitempty"`
	Template       *bool          `json:"template,omitempty" doc:"Only for use as the preconfigured group of a regroup"`
	Priority       *uint8         `json:"priority,omitempty" maximum:"255"`
	Prearranged    *bool          `json:"prearranged,omitempty"`
	ProtectMedia   *bool          `json:"protect_media,omitempty"`
	ProtectControl *bool          `json:"protect_control,omitempty"`
	MaxMembers     *int           `json:"max_members,omitempty" minimum:"0" doc:"0 removes the limit"`
	Dispatchers    *[]string      `json:"dispatchers,omitempty" doc:"Replaces the rule dispatchers, which lets them see members, affiliations and calls"`
	Permitted      *[]Shape       `json:"permitted_area,omitempty" doc:"An empty list removes the area"`
	Mandatory      *[]Shape       `json:"mandatory_area,omitempty"`
	Add            []MemberChange `json:"add_members,omitempty" doc:"One that is listed already only gets its priority"`
	Remove         []string       `json:"remove_members,omitempty"`
}

// MemberChange adds a member, or changes one.
type MemberChange struct {
	User     string `json:"user"`
	Priority *uint8 `json:"priority,omitempty" maximum:"255"`
}

// UserItem is a change with the user that it is for.
type UserItem struct {
	ID string `json:"id"`
	UserChange
}

// GroupItem is a change with the group that it is for.
type GroupItem struct {
	ID string `json:"id"`
	GroupChange
}

// Batch creates or changes users and groups: all of them, or none.
type Batch struct {
	Users  []UserItem  `json:"users,omitempty"`
	Groups []GroupItem `json:"groups,omitempty"`
}

// UserAt names a user of a batch, as a refusal's Item does.
func UserAt(index int) string { return "users/" + strconv.Itoa(index) }

// GroupAt is UserAt for a group.
func GroupAt(index int) string { return "groups/" + strconv.Itoa(index) }

// CheckName refuses what XML cannot hold or a screen cannot show.
func CheckName(name string) error {
	const maxName = 256
	if utf8.RuneCountInString(name) > maxName {
		return fmt.Errorf("the name %.40q... is longer than %d characters", name, maxName)
	}
	if strings.ContainsFunc(name, func(r rune) bool { return unicode.IsControl(r) || r == 0xFFFE || r == 0xFFFF }) {
		return fmt.Errorf("the name %q has a control character", name)
	}
	return nil
}

// Outcome is what a write did, or would do.
type Outcome struct {
	DryRun    bool      `json:"dry_run,omitempty"`
	Users     Tally     `json:"users"`
	Groups    Tally     `json:"groups"`
	NewGroups []string  `json:"new_groups,omitempty" doc:"The first 100 that are created"`
	Warnings  []Finding `json:"warnings"`
}

// Tally counts the users or the groups of a write.
type Tally struct {
	Created   int `json:"created"`
	Changed   int `json:"changed"`
	Unchanged int `json:"unchanged"`
}

// Saved answers a write of a document.
type Saved struct {
	ETag     string    `json:"etag,omitempty" doc:"Absent after a dry run"`
	Warnings []Finding `json:"warnings"`
}

// Regroup asks for a regroup of either kind.
type Regroup struct {
	ID       string   `json:"id"`
	Groups   []string `json:"groups,omitempty"`
	Users    []string `json:"users,omitempty" doc:"In place of groups. It needs a template"`
	Template string   `json:"template,omitempty" doc:"The preconfigured group of a regroup at the MC service server. Without one the GMS forms a temporary group"`
	Service  string   `json:"service,omitempty" doc:"By default mcptt with a template, and else all that the groups share"`
	Name     string   `json:"name,omitempty" maxLength:"256" doc:"Of a temporary group"`
}

// Password sets a user's password.
type Password struct {
	Password string `json:"password" doc:"An empty one removes it"`
}

// Restored says what a server has after a restore.
type Restored struct {
	Users  int `json:"users"`
	Groups int `json:"groups"`
}
