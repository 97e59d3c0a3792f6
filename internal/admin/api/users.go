package api

import (
	"context"
	"net/http"
	"slices"

	"mcxd/internal/admin"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

func (s *Server) registerUsers() {
	register(s, operation{
		route: "GET /users", id: "list-users", summary: "List the users. Without a GMS, those that have a device",
	}, s.listUsers)
	register(s, operation{route: "GET /users/{id}", id: "get-user", summary: "Show a user"},
		func(_ context.Context, in *Named) (*Versioned[admin.User], error) { return s.showUser(in.ID) })
	register(s, operation{
		route: "POST /users", id: "create-user", summary: "Create a user", needs: needsGMS,
		status: http.StatusCreated,
	}, func(ctx context.Context, in *struct{ Body admin.UserItem }) (*Versioned[admin.User], error) {
		return s.writeUser(ctx, in.Body.ID, &in.Body.UserChange, expectation{absent: true})
	})
	register(s, operation{route: "PATCH /users/{id}", id: "change-user", summary: "Change a user", needs: needsGMS},
		func(ctx context.Context, in *struct {
			Conditional
			Body admin.UserChange
		},
		) (*Versioned[admin.User], error) {
			return s.writeUser(ctx, in.ID, &in.Body, expectation{exists: true, ifMatch: in.IfMatch})
		})
	register(s, operation{
		route: "DELETE /users/{id}", id: "delete-user", summary: "Delete a user, with its password and memberships",
		needs: needsGMS,
	}, s.deleteUser)
	register(s, operation{
		route: "PUT /users/{id}/password", id: "set-password", summary: "Set or remove a user's password",
	}, s.setPassword)
}

func (s *Server) userCatalog() *admin.Catalog {
	if s.config.Documents == nil {
		return &s.config.Catalogs.LoggedOn
	}
	return &s.config.Catalogs.Users
}

func (s *Server) listUsers(_ context.Context, in *Paging) (*Reply[admin.Page[admin.User]], error) {
	return list(*in, s.userCatalog().Select, func(id string) []admin.User { return zeroOrOne(s.user(ident.User(id))) })
}

func (s *Server) showUser(name string) (*Versioned[admin.User], error) {
	id, err := parseID[ident.User](s, name)
	if err != nil {
		return nil, err
	}
	user := s.user(id)
	if user == nil {
		return nil, notFound("user", id)
	}
	return versioned(*user, user.ETag), nil
}

// user returns nil for an ID that has neither a profile nor a device.
func (s *Server) user(id ident.User) *admin.User {
	user := &admin.User{ID: id, Services: []string{}, Rights: []string{}, Devices: []admin.Device{}}
	var (
		profile *policy.Profile
		stored  profiles
	)
	s.config.Store.View(func(r store.Reader) {
		profile, stored = s.firstProfile(r, id), s.profilesOf(r, id)
		user.Groups, user.PasswordSet = s.groupsOf(r, id), s.config.Accounts.Has(r, ident.URI(id))
		for _, svc := range service.All {
			if own := s.config.Policy.Profile(r, svc, id); own != nil {
				user.Services = append(user.Services, svc.String())
				for _, listed := range own.Groups {
					if s.isPartnerGroup(r, listed) && !slices.Contains(user.Groups, listed) {
						user.Groups = append(user.Groups, listed)
					}
				}
			}
		}
		if s.config.Live != nil {
			user.Devices = s.config.Live.Devices(r, id)
		}
	})
	if profile != nil {
		user.Name, user.Disabled = profile.Name, profile.Disabled
		user.Rights, user.ETag = document.RightNames(profile.Rights), stored.etag()
		if profile.N2 > 0 || profile.ZeroN2 {
			user.N2 = new(profile.N2)
		}
	} else if len(user.Devices) == 0 {
		return nil
	}
	return user
}

func (s *Server) firstProfile(r store.Reader, id ident.User) *policy.Profile {
	for _, svc := range service.All {
		if profile := s.config.Policy.Profile(r, svc, id); profile != nil {
			return profile
		}
	}
	return nil
}

func (s *Server) groupsOf(r store.Reader, id ident.User) []ident.Group {
	ids := []ident.Group{}
	for _, svc := range service.All {
		for _, group := range s.config.Policy.GroupsOf(r, svc, id) {
			ids = append(ids, group.ID)
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

func (s *Server) writeUser(
	ctx context.Context, name string, change *admin.UserChange, expects expectation,
) (*Versioned[admin.User], error) {
	p := s.newPlan(ctx)
	id, err := p.changeUser(name, change, expects)
	if err == nil {
		_, err = p.run(ctx)
	}
	if err != nil {
		return nil, err
	}
	return s.showUser(string(id))
}

func (s *Server) deleteUser(ctx context.Context, in *Conditional) (*struct{}, error) {
	p := s.newPlan(ctx)
	err := p.deleteUser(in.ID, expectation{exists: true, ifMatch: in.IfMatch})
	if err == nil {
		_, err = p.run(ctx)
	}
	return nil, err
}
