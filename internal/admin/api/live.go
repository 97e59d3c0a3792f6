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
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
)

type (
	devicesInput struct {
		Paging
		Group string `query:"group" doc:"Only the devices of users who are affiliated to this group"`
	}
	undeliveredInput struct {
		Paging
		Group string `query:"group" doc:"Only the notices about this group"`
	}
	affiliationInput struct {
		Named
		Group   string `path:"group"`
		Service string `query:"service" doc:"Only in this service"`
		Client  string `query:"client" doc:"Only at this client"`
	}
)

func (s *Server) registerLive() {
	register(s, operation{
		route: "GET /devices", id: "list-devices", summary: "List the devices. limit and total count their users",
		needs: needsServer,
	}, s.listDevices)
	register(s, operation{
		route: "PUT /users/{id}/affiliations/{group}", id: "affiliate", summary: "Affiliate a user's devices",
		needs: needsServer,
	}, func(_ context.Context, in *affiliationInput) (*Versioned[admin.User], error) {
		return s.changeAffiliation(in, false)
	})
	register(s, operation{
		route: "DELETE /users/{id}/affiliations/{group}", id: "deaffiliate", summary: "De-affiliate a user's devices",
		needs: needsServer,
	}, func(_ context.Context, in *affiliationInput) (*Versioned[admin.User], error) {
		return s.changeAffiliation(in, true)
	})
	register(s, operation{
		route: "GET /undelivered", id: "list-undelivered", needs: needsServer,
		summary: "List the alerts and other notices that clients have not taken. limit and total count their users",
	}, s.listUndelivered)
	register(s, operation{route: "GET /regroups", id: "list-regroups", summary: "List the regroups of both kinds"},
		func(_ context.Context, in *Paging) (*groupPage, error) {
			return s.listGroups(in, &s.config.Catalogs.Regroups)
		})
	register(s, operation{
		route: "POST /regroups", id: "regroup", summary: "Form a regroup", status: http.StatusCreated,
	}, s.regroup)
	register(s, operation{
		route: "DELETE /regroups/{id}", id: "tear-down", summary: "Tear down a regroup of either kind",
	}, s.tearDown)
}

func (s *Server) listDevices(_ context.Context, in *devicesInput) (*Reply[admin.Page[admin.Device]], error) {
	pick := s.config.Catalogs.LoggedOn.Select
	if in.Group != "" {
		id, err := parseID[ident.Group](s, in.Group)
		if err != nil {
			return nil, err
		}
		users := s.affiliated(id)
		pick = func(q admin.Query) admin.Selection { return admin.SelectFrom(slices.Concat(users[:]...), q) }
	}
	return list(in.Paging, pick, func(id string) []admin.Device {
		return view(s, func(r store.Reader) []admin.Device { return s.config.Live.Devices(r, ident.User(id)) })
	})
}

func (s *Server) listUndelivered(
	_ context.Context, in *undeliveredInput,
) (*Reply[admin.Page[admin.PendingNotice]], error) {
	var id ident.Group
	if in.Group != "" {
		var err error
		if id, err = parseID[ident.Group](s, in.Group); err != nil {
			return nil, err
		}
	}
	pending := view(s, func(r store.Reader) []admin.PendingNotice { return s.config.Live.PendingNotices(r, id) })
	// A group that has been removed can still have notices.
	if id != "" && len(pending) == 0 && s.group(id) == nil {
		return nil, notFound("group", id)
	}
	byUser := map[ident.User][]admin.PendingNotice{}
	for _, n := range pending {
		byUser[n.User] = append(byUser[n.User], n)
	}
	pick := func(q admin.Query) admin.Selection { return admin.SelectFrom(slices.Collect(maps.Keys(byUser)), q) }
	return list(in.Paging, pick, func(user string) []admin.PendingNotice { return byUser[ident.User(user)] })
}

func (s *Server) changeAffiliation(in *affiliationInput, leave bool) (*Versioned[admin.User], error) {
	var errs [3]error
	change := admin.AffiliationChange{Client: ident.Client(in.Client), Leave: leave}
	change.User, errs[0] = parseID[ident.User](s, in.ID)
	change.Group, errs[1] = parseID[ident.Group](s, in.Group)
	change.Services, errs[2] = parseServices(in.Service)
	if err := cmp.Or(errs[:]...); err != nil {
		return nil, err
	}
	user := s.user(change.User)
	if user == nil {
		return nil, notFound("user", change.User)
	}
	atPartner := s.config.Peers.Partner(change.Group.Domain()) != nil // only the partner knows whether it exists
	if leave && !atPartner && !isAffiliated(user, change.Group) && s.group(change.Group) == nil {
		return nil, notFound("group", change.Group)
	}
	if err := s.config.Live.ChangeAffiliation(change); err != nil {
		return nil, err
	}
	user.Devices = []admin.Device{} // a partner's user is deleted with its last affiliation
	user = cmp.Or(s.user(change.User), user)
	return versioned(*user, user.ETag), nil
}

func isAffiliated(user *admin.User, group ident.Group) bool {
	return slices.ContainsFunc(user.Devices, func(d admin.Device) bool {
		return slices.ContainsFunc(d.Affiliations, func(a admin.Affiliation) bool { return a.Group == group })
	})
}

func (s *Server) regroup(ctx context.Context, in *struct{ Body admin.Regroup }) (*Versioned[admin.Group], error) {
	var (
		asked    sipbody.Regroup
		services []service.ID
		errs     [6]error
	)
	body := &in.Body
	asked.ID, errs[0] = parseID[ident.Group](s, body.ID)
	asked.Groups, errs[1] = parseIDs[ident.Group](s, body.Groups)
	asked.Users, errs[2] = parseIDs[ident.User](s, body.Users)
	services, errs[3] = parseServices(body.Service)
	_, errs[4] = normaliseName(&body.Name)
	if body.Template != "" {
		asked.Template, errs[5] = parseID[ident.Group](s, body.Template)
	}
	err := cmp.Or(errs[:]...)
	switch count := len(asked.Groups); {
	case err != nil:
	case len(asked.Users) > 0 && (count > 0 || asked.Template == ""):
		err = invalid("a regroup of users takes a template and no groups")
	case len(asked.Users) == 0 && (count < 2 || count > document.MaxConstituents):
		err = invalid("a regroup takes from 2 to %d different groups, not %d", document.MaxConstituents, count)
	case asked.Template != "" && body.Name != "":
		err = invalid("a regroup with a template has no name")
	case asked.Template != "":
		if err = s.checkRole(needsServer); err == nil {
			err = s.config.Live.ChangeRegroup(Caller(ctx), append(services, service.MCPTT)[0], &asked)
		}
	default:
		if err = s.checkRole(needsGMS); err == nil {
			_, err = s.config.Documents.Post(Caller(ctx), asked.ID,
				document.RegroupRequest(asked.ID, body.Name, asked.Groups, services))
		}
	}
	if err != nil {
		return nil, withoutFindings(err)
	}
	return s.showGroup(body.ID)
}

func (s *Server) tearDown(ctx context.Context, in *Named) (*struct{}, error) {
	shown, err := s.showGroup(in.ID)
	if err != nil {
		return nil, err
	}
	switch group := &shown.Body; group.Kind {
	case admin.Preconfigured:
		svc, _ := service.Parse(group.Services[0].Service)
		return nil, s.config.Live.ChangeRegroup(Caller(ctx), svc, &sipbody.Regroup{Remove: true, ID: group.ID})
	case admin.Temporary:
		if err := s.checkRole(needsGMS); err != nil {
			return nil, err
		}
		return s.deleteGroup(ctx, &Conditional{*in, group.ETag})
	default:
		return nil, admin.Refuse(http.StatusConflict, "%s is a group and no regroup, so it cannot be torn down", group.ID)
	}
}
