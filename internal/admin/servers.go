package admin

import (
	"time"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
)

// Document is a stored document. The zero value stands for none.
type Document struct{ ETag, Body string }

// Write is a valid document that waits to be stored.
type Write struct {
	Warnings []Finding
	// Store applies the rules that depend on other documents, and stores this one.
	Store func(*store.Tx) error
}

// Documents is an administrator's access to the GMS. Its writes pass the checks
// of an XCAP request, and a refusal is an *Error. by is the administrator.
type Documents interface {
	GroupDocument(r store.Reader, id ident.Group) Document
	// ProfileDocument returns the user's default profile.
	ProfileDocument(r store.Reader, svc service.ID, user ident.User) Document
	// DynamicData is nil if there is no such group. Call it outside a View.
	DynamicData(id ident.Group) *DynamicData
	RadiusUnit() geo.RadiusUnit
	// Relist returns the profile with the groups of join added and those of leave removed.
	Relist(svc service.ID, profile string, join, leave []ident.Group) (string, error)

	CheckGroup(by ident.User, id ident.Group, source string) (Write, error)
	// CheckProfile validates a document that is to become the user's default profile.
	CheckProfile(svc service.ID, user ident.User, source string) (Write, error)
	// DeleteGroup also tears down a temporary group.
	DeleteGroup(tx *store.Tx, by ident.User, id ident.Group) error
	DeleteProfiles(tx *store.Tx, svc service.ID, user ident.User)
	// Disown moves a user's groups to the XCAP tree that belongs to no user, so that only admins own them.
	Disown(tx *store.Tx, user ident.User) error
	// Post serves a GMOP body that is about the group.
	Post(by ident.User, id ident.Group, body string) (warnings []Finding, err error)
}

// Live is an administrator's access to the MC service server. A refusal is an *Error.
type Live interface {
	// Policy is what the server knows of groups and users.
	Policy() policy.Source
	// Group also knows the server's own regroups. It is nil if the ID names nothing.
	Group(r store.Reader, id ident.Group) *policy.Group
	Regroup(r store.Reader, svc service.ID, id ident.Group) *policy.RegroupData
	Activity(r store.Reader, svc service.ID, id ident.Group) Activity
	Affiliated(r store.Reader, svc service.ID, id ident.Group) []ident.User
	// PendingNotices lists those of every group if id is empty.
	PendingNotices(r store.Reader, id ident.Group) []PendingNotice
	Devices(r store.Reader, user ident.User) []Device

	ChangeAffiliation(change AffiliationChange) error
	// ChangeRegroup creates or removes a regroup that uses a preconfigured group.
	ChangeRegroup(by ident.User, svc service.ID, asked *sipbody.Regroup) error
}

// AffiliationChange affiliates a user's devices to a group, or de-affiliates them.
type AffiliationChange struct {
	User     ident.User
	Group    ident.Group
	Services []service.ID // none means all that the group has
	Client   ident.Client // empty means all
	Leave    bool
}

// Copies is what an MC service server holds of the documents of a GMS in another process.
type Copies interface {
	// Copy is nil if nothing is held.
	Copy(r store.Reader, ref policy.Ref) *Copy
}

// Copy describes what is held of one document.
type Copy struct {
	Document policy.Ref `json:"document" doc:"Its kind, service and ID"`
	Path     string     `json:"path" doc:"Below the GMS's XCAP root"`
	Absent   bool       `json:"absent,omitempty" doc:"The GMS has said that there is no such document"`
	ETag     string     `json:"etag,omitempty"`
	Fetched  time.Time  `json:"fetched"`
}
