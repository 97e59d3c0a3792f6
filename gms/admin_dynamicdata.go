package gms

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"mcxd/gms/internal/access"
	"mcxd/internal/admin"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/store"
	"mcxd/xcap"
)

// API serves GET groups/{id}/dynamic-data to admins, as JSON.
func (s *Server) API() http.Handler { return http.HandlerFunc(s.serveAPI) }

func (s *Server) serveAPI(w http.ResponseWriter, r *http.Request) {
	who, refusal := s.access.AuthenticateUser(r, "")
	var user string
	if refusal == nil {
		var data *admin.DynamicData
		if data, refusal = s.dynamicDataFor(who, r); refusal == nil {
			admin.SendJSON(w, http.StatusOK, data)
			return
		}
		user = who.String()
	}
	refusallog.New(s.config.Log.Info()).User(user).From(r.RemoteAddr).Path(r.URL.Path).
		Status(refusal.Status).Refused(refusal.Rule(), refusal.Reason)
	maps.Copy(w.Header(), refusal.Header)
	admin.Refuse(refusal.Status, "%s", refusal.Reason).Send(w)
}

func (s *Server) dynamicDataFor(who *access.Caller, r *http.Request) (*admin.DynamicData, *xcap.Error) {
	if !who.Admin {
		return nil, access.Forbid(admin.NeedsAdmin)
	}
	rest, inGroups := strings.CutPrefix(r.URL.EscapedPath(), APIPath+"groups/")
	escaped, isData := strings.CutSuffix(rest, "/dynamic-data")
	if !inGroups || !isData {
		return nil, xcap.Refuse(http.StatusNotFound, "no such path; there is %sgroups/ID/dynamic-data", APIPath)
	}
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		return nil, &xcap.Error{
			Status: http.StatusMethodNotAllowed, Reason: "dynamic data can only be read",
			Header: http.Header{"Allow": {"GET, HEAD"}},
		}
	}
	text, _ := url.PathUnescape(escaped) // EscapedPath is well-formed
	id, err := ident.ParseGroup(text)
	if err != nil {
		return nil, xcap.Refuse(http.StatusBadRequest, "the group ID: %v", err)
	}
	if data := s.dynamicDataOf(id); data != nil {
		return data, nil
	}
	return nil, xcap.Refuse(http.StatusNotFound, "there is no group %s", id)
}

// dynamicDataOf returns nil if the ID is neither a group's nor a regroup's.
func (s *Server) dynamicDataOf(id ident.Group) *admin.DynamicData {
	var (
		group  *policy.Group
		status policy.Status
	)
	s.config.Store.View(func(r store.Reader) { group, status = s.Group(r, id), s.dynamic.Status(r, id) })
	data := &admin.DynamicData{Group: id, Affiliations: []admin.AffiliatedUser{}, Server: s.dynamic.Describe(id)}
	if group == nil && len(data.Server) == 0 {
		return nil
	}
	if group == nil { // without a document there is no subscription
		for _, described := range data.Server {
			svc, _ := service.Parse(described.Service)
			status.Emergency[svc] = described.Emergency
		}
		addDescribedMembers(data)
		addStatus(data, status)
		return data
	}
	for _, a := range s.dynamic.Affiliations(id) {
		data.Affiliations = append(data.Affiliations, admin.AffiliatedUser{
			Service: a.Service.String(), User: a.User, Clients: a.Clients,
		})
	}
	addStatus(data, s.dynamic.NotifiedStatus(id))
	if len(group.Regrouped) > 0 {
		data.RegroupedInto = &admin.RegroupRef{ID: group.Regrouped[0].Into, Kind: admin.Temporary}
	}
	return data
}

func addStatus(d *admin.DynamicData, status policy.Status) {
	if status.RegroupedInto != "" {
		d.RegroupedInto = &admin.RegroupRef{ID: status.RegroupedInto, Kind: admin.Preconfigured}
	}
	d.Emergency = map[string]policy.Emergency{}
	for _, svc := range service.All {
		if e := status.Emergency[svc]; e != (policy.Emergency{}) {
			d.Emergency[svc.String()] = e
		}
	}
}

func addDescribedMembers(d *admin.DynamicData) {
	for _, described := range d.Server {
		for _, member := range described.Members {
			a := admin.AffiliatedUser{Service: described.Service, User: member.User}
			for _, c := range member.Clients {
				a.Clients = append(a.Clients, c.Client)
			}
			slices.Sort(a.Clients)
			d.Affiliations = append(d.Affiliations, a)
		}
	}
}
