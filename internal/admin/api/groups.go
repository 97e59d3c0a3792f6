package api

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"

	"mcxd/internal/admin"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

type (
	groupPage = Reply[admin.Page[admin.Group]]

	groupChangeInput struct {
		Conditional
		Body admin.GroupChange
	}
	membersInput struct {
		Named
		Paging
	}
	sourceInput struct {
		Conditional
		DryRun bool `query:"dry_run" doc:"Check it, and store nothing"`
		Body   admin.Source
	}
)

func (s *Server) registerGroups() {
	register(s, operation{
		route: "GET /groups", id: "list-groups",
		summary: "List the groups and regroups. Without a GMS, those of which there is a copy",
	}, func(_ context.Context, in *Paging) (*groupPage, error) {
		return s.listGroups(in, &s.config.Catalogs.Groups)
	})
	register(s, operation{route: "GET /groups/{id}", id: "get-group", summary: "Show a group or a regroup"},
		func(_ context.Context, in *Named) (*Versioned[admin.Group], error) { return s.showGroup(in.ID) })
	register(s, operation{
		route: "POST /groups", id: "create-group", summary: "Create a group", needs: needsGMS,
		status: http.StatusCreated,
	}, func(ctx context.Context, in *struct{ Body admin.GroupItem }) (*Versioned[admin.Group], error) {
		return s.writeGroup(ctx, in.Body.ID, &in.Body.GroupChange, expectation{absent: true})
	})
	register(s, operation{route: "PATCH /groups/{id}", id: "change-group", summary: "Change a group", needs: needsGMS},
		func(ctx context.Context, in *groupChangeInput) (*Versioned[admin.Group], error) {
			return s.writeGroup(ctx, in.ID, &in.Body, expectation{exists: true, ifMatch: in.IfMatch})
		})
	register(s, operation{
		route: "DELETE /groups/{id}", id: "delete-group", summary: "Delete a group", needs: needsGMS,
	}, s.deleteGroup)
	register(s, operation{
		route: "GET /groups/{id}/members", id: "list-members",
		summary: "List a group's members. q searches their IDs",
	}, s.listMembers)
	register(s, operation{
		route: "GET /groups/{id}/source", id: "get-source", summary: "Read a group's document", needs: needsGMS,
	}, s.getSource)
	register(s, operation{
		route: "PUT /groups/{id}/source", id: "put-source", summary: "Create or replace a group's document",
		needs: needsGMS,
	}, s.putSource)
	// With a GMS, ServeHTTP hands this route to it.
	register(s, operation{
		route: "GET /groups/{id}/dynamic-data", id: "get-dynamic-data",
		summary: "Show a group's dynamic data. It takes a whole URI",
	}, func(context.Context, *Named) (*Reply[admin.DynamicData], error) {
		return nil, s.checkRole(needsGMS)
	})
}

func (s *Server) listGroups(in *Paging, catalog *admin.Catalog) (*groupPage, error) {
	return list(*in, catalog.Select, func(id string) []admin.Group { return zeroOrOne(s.group(ident.Group(id))) })
}

func (s *Server) showGroup(name string) (*Versioned[admin.Group], error) {
	id, err := parseID[ident.Group](s, name)
	if err != nil {
		return nil, err
	}
	group := s.group(id)
	if group == nil {
		return nil, notFound("group", id)
	}
	return versioned(*group, group.ETag), nil
}

// groupPolicies returns a group's policy, and then those of its constituents. It returns nil if there is no such group.
func (s *Server) groupPolicies(r store.Reader, id ident.Group) (policies []*policy.Group) {
	g := s.config.Policy.Group(r, id)
	if g == nil && s.config.Live != nil {
		g = s.config.Live.Group(r, id)
	}
	if g == nil {
		return nil
	}
	policies = append(policies, g)
	for _, constituent := range g.Constituents {
		if c := s.config.Policy.Group(r, constituent); c != nil {
			policies = append(policies, c)
		}
	}
	return policies
}

func servicesOf(g *policy.Group) []service.ID {
	return slices.DeleteFunc(slices.Clone(service.All[:]), func(svc service.ID) bool { return !g.Services[svc] })
}

// membersOf lists each member by its ID in the group's first service.
func membersOf(policies []*policy.Group) (members []ident.User) {
	svc := firstService(policies[0])
	for _, g := range policies {
		members = slices.AppendSeq(members, g.Members(svc))
	}
	if len(policies) > 1 {
		slices.Sort(members)
	}
	return slices.Compact(members)
}

func firstService(g *policy.Group) service.ID {
	return service.ID(max(0, slices.Index(g.Services[:], true)))
}

// group returns nil if the ID names nothing.
func (s *Server) group(id ident.Group) *admin.Group {
	var (
		policies []*policy.Group
		activity [service.Count]admin.Activity
	)
	group := &admin.Group{ID: id, Services: []admin.GroupService{}}
	s.config.Store.View(func(r store.Reader) {
		if policies = s.groupPolicies(r, id); policies != nil && s.config.Live != nil {
			for _, svc := range servicesOf(policies[0]) {
				activity[svc] = s.config.Live.Activity(r, svc, id)
				group.Regroup = cmp.Or(group.Regroup, s.config.Live.Regroup(r, svc, id))
			}
		}
		if s.config.Documents != nil {
			group.ETag = s.config.Documents.GroupDocument(r, id).ETag
		}
	})
	if policies == nil {
		return nil
	}
	g := policies[0]
	if s.config.Live == nil {
		activity, group.Regroup = s.activityAtGMS(g)
	}
	group.Name, group.Kind, group.Disabled, group.MaxMembers = g.Name, kindOf(g, group.Regroup), g.Disabled, g.MaxMembers
	group.MemberCount, group.Dispatchers = len(membersOf(policies)), dispatchersOf(g)
	group.Permitted, group.Mandatory = document.ShapesOf(g.Permitted), document.ShapesOf(g.Mandatory)
	for _, svc := range servicesOf(g) {
		settings := g.Settings[svc]
		group.Services = append(group.Services, admin.GroupService{
			Service: svc.String(), Priority: settings.Priority, Prearranged: settings.Prearranged,
			ProtectMedia: settings.ProtectMedia, ProtectControl: settings.ProtectControl, Activity: activity[svc],
		})
	}
	return group
}

// activityAtGMS returns what a standalone GMS knows of a group's state.
func (s *Server) activityAtGMS(g *policy.Group) (activity [service.Count]admin.Activity, regroup *policy.RegroupData) {
	dynamic := cmp.Or(s.config.Documents.DynamicData(g.ID), &admin.DynamicData{})
	for svc, users := range affiliatedIn(dynamic) {
		activity[svc] = admin.Activity{Affiliated: len(users), Emergency: dynamic.Emergency[service.ID(svc).String()]}
	}
	switch {
	case g.Temporary:
		regroup = &policy.RegroupData{ID: g.ID, Constituents: g.Constituents}
	case len(g.Regrouped) > 0:
		regrouped := g.Regrouped[0]
		regroup = &policy.RegroupData{
			ID: regrouped.Into, Constituents: regrouped.Constituents, Requestor: regrouped.Requestor,
			SecurityLowered: regrouped.SecurityLowered,
		}
	case dynamic.RegroupedInto != nil:
		regroup = &policy.RegroupData{ID: dynamic.RegroupedInto.ID}
	}
	return activity, regroup
}

func affiliatedIn(dynamic *admin.DynamicData) (users [service.Count][]ident.User) {
	for _, a := range dynamic.Affiliations {
		svc, _ := service.Parse(a.Service)
		users[svc] = append(users[svc], a.User)
	}
	return users
}

func (s *Server) affiliated(id ident.Group) (users [service.Count][]ident.User) {
	if s.config.Live == nil {
		return affiliatedIn(cmp.Or(s.config.Documents.DynamicData(id), &admin.DynamicData{}))
	}
	s.config.Store.View(func(r store.Reader) {
		for _, svc := range service.All {
			users[svc] = s.config.Live.Affiliated(r, svc, id)
		}
	})
	return users
}

func kindOf(g *policy.Group, regroup *policy.RegroupData) admin.Kind {
	switch {
	case g.Temporary && regroup != nil && regroup.Preconfigured != "":
		return admin.Preconfigured
	case g.Temporary:
		return admin.Temporary
	case g.PreconfiguredOnly:
		return admin.Template
	}
	return admin.Ordinary
}

func dispatchersOf(g *policy.Group) []ident.User {
	named := map[ident.User]bool{}
	for _, rule := range g.Rules {
		if rule.Grants[firstService(g)]&policy.GetAffiliationList != 0 {
			for _, identity := range rule.Identities {
				maps.Copy(named, identity.One)
			}
		}
	}
	return append([]ident.User{}, slices.Sorted(maps.Keys(named))...)
}

func (s *Server) listMembers(_ context.Context, in *membersInput) (*Reply[admin.Page[admin.Member]], error) {
	id, err := parseID[ident.Group](s, in.ID)
	if err != nil {
		return nil, err
	}
	policies := view(s, func(r store.Reader) []*policy.Group { return s.groupPolicies(r, id) })
	if policies == nil {
		return nil, notFound("group", id)
	}
	affiliated := map[ident.User][]string{}
	for svc, users := range s.affiliated(id) {
		for _, user := range users {
			for _, g := range policies {
				if listed := g.IDIn(firstService(policies[0]), service.ID(svc), user); listed != "" {
					user = listed
					break
				}
			}
			affiliated[user] = append(affiliated[user], service.ID(svc).String())
		}
	}
	pick := func(q admin.Query) admin.Selection { return admin.SelectFrom(membersOf(policies), q) }
	return list(in.Paging, pick, func(text string) []admin.Member {
		user := ident.User(text)
		member := admin.Member{User: user, Affiliated: append([]string{}, affiliated[user]...)}
		for _, g := range policies {
			if entry, ok := g.Member(firstService(policies[0]), user); ok {
				member.Priority = max(member.Priority, entry.Priority)
				member.ParticipantType = cmp.Or(member.ParticipantType, entry.ParticipantType)
			}
		}
		if profile := view(s, func(r store.Reader) *policy.Profile { return s.firstProfile(r, user) }); profile != nil {
			member.Name = profile.Name
		}
		return []admin.Member{member}
	})
}

func (s *Server) writeGroup(
	ctx context.Context, name string, change *admin.GroupChange, expects expectation,
) (*Versioned[admin.Group], error) {
	p := s.newPlan(ctx)
	id, err := p.changeGroup(name, change, expects)
	if err == nil {
		_, err = p.run(ctx)
	}
	if err != nil {
		return nil, err
	}
	return s.showGroup(string(id))
}

func (s *Server) deleteGroup(ctx context.Context, in *Conditional) (*struct{}, error) {
	p := s.newPlan(ctx)
	j, err := p.addGroup(in.ID, expectation{exists: true, ifMatch: in.IfMatch})
	if err == nil {
		j.deletes = true
		_, err = p.run(ctx)
	}
	return nil, err
}

func (s *Server) getSource(_ context.Context, in *Named) (*Versioned[admin.Source], error) {
	id, err := parseID[ident.Group](s, in.ID)
	if err != nil {
		return nil, err
	}
	stored := view(s, func(r store.Reader) admin.Document { return s.config.Documents.GroupDocument(r, id) })
	if stored.ETag == "" {
		return nil, notFound("group document", id)
	}
	return versioned(admin.Source{XML: stored.Body, ETag: stored.ETag}, stored.ETag), nil
}

func (s *Server) putSource(ctx context.Context, in *sourceInput) (*Versioned[admin.Saved], error) {
	p := s.newPlan(ctx)
	j, err := p.addGroup(in.ID, expectation{ifMatch: in.IfMatch})
	if err != nil {
		return nil, err
	}
	j.source, p.dryRun = &in.Body.XML, in.DryRun
	outcome, err := p.run(ctx)
	if in.DryRun {
		j.etag = ""
	}
	return versioned(admin.Saved{ETag: j.etag, Warnings: outcome.Warnings}, j.etag), err
}
