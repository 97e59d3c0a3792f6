// Package cms is the configuration management server (TS 24.484).
//
// It serves two kinds of document. User profiles have one table for each service, and are served
// with the user's groups added. Configuration documents (initial UE, UE and service configuration)
// have defaults that are made from the settings; one that an admin stores in the docstore replaces
// the default. The MC service server reads the parsed profiles and service configurations as policy.
package cms

import (
	"slices"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/docstore"
	"mcxd/internal/admin"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/xcap"
)

// Groups is what the CMS reads from the GMS. The methods are those of policy.Source.
type Groups interface {
	Group(r store.Reader, id ident.Group) *policy.Group
	GroupsOf(r store.Reader, svc service.ID, user ident.User) []*policy.Group
}

// Watchers are the xcap-diff subscriptions. The methods are those of xcap.Server.
type Watchers interface {
	Changed(xcap.Path)
	HasWatchers(auid string) bool
}

// Config is what a Server needs.
type Config struct {
	Store     *store.Store
	Documents *docstore.Store
	Parser    docstore.Parser
	Access    *access.Control
	Groups    Groups
	Watchers  Watchers
	// System fills the default documents.
	System document.Settings
	// SecureRoot, if set, replaces the XCAP root in a default document that is read by HTTPS.
	SecureRoot string
}

// Server is the configuration management server.
type Server struct {
	config    Config
	profiles  [service.Count]*Profiles
	services  serviceConfigs
	observers []policy.Observer
}

// New loads the stored profiles.
func New(config Config) (s *Server, err error) {
	s = &Server{config: config}
	s.initServiceConfigs()
	for _, svc := range service.All {
		if s.profiles[svc], err = loadProfiles(s, svc); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Profiles returns the user profiles of one service.
func (s *Server) Profiles(svc service.ID) *Profiles { return s.profiles[svc] }

// HasProfiles reports whether any user has a profile in any service.
func (s *Server) HasProfiles(r store.Reader) bool {
	return slices.ContainsFunc(s.profiles[:], func(p *Profiles) bool { return p.table.Len(r) > 0 })
}

// Subscribe adds an observer of the users' default profiles.
func (s *Server) Subscribe(observer policy.Observer) { s.observers = append(s.observers, observer) }

// FollowPolicy adds a commit listener for the default profiles and the service configurations.
func (s *Server) FollowPolicy(follower policy.Follower) {
	for _, p := range s.profiles {
		p.table.Follow(func(user ident.User, before, after *userRecord) {
			if before.defaultProfile() != after.defaultProfile() {
				follower.ProfileCommitted(p.svc, user)
			}
		})
	}
	s.config.Documents.Follow(func(key string) {
		for _, svc := range service.All {
			if key == s.services.keys[svc] {
				follower.ServiceConfigCommitted(svc)
			}
		}
	})
}

// GroupCommitted notifies the watchers of each profile whose list of groups has changed with the group.
func (s *Server) GroupCommitted(before, after *policy.Group) {
	for _, p := range s.profiles {
		p.groupChanged(before, after)
	}
}

// MaintainCatalog keeps the admin's catalog of users in step with the profiles.
func (s *Server) MaintainCatalog(catalogs *admin.Catalogs) {
	for _, p := range s.profiles {
		admin.Follow(&catalogs.Users, s.config.Store, p.table, func(id ident.User, user *userRecord) admin.Listing {
			return admin.Listing{Feed: admin.Feed(p.svc), ID: string(id), Name: user.defaultProfile().Name}
		})
	}
}
