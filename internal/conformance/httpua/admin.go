package httpua

import (
	"encoding/json"
	"net/http"
	"net/url"

	"mcxd/internal/conformance/ua"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// GroupType is the media type of a group document.
const GroupType = "application/vnd.oma.poc.groups+xml"

// AdminID is the user in whose XCAP tree an Admin stores groups.
const AdminID ident.User = "sip:operator@" + ua.Domain

// Server is the HTTP side of the server under test.
type Server interface {
	// Call makes a request. The path starts at the server's root, as in /xcap-root/...
	Call(method, path, bearer, body string, headers ...ua.Header) *ua.Message
	// AdminToken returns a token that may manage every document.
	AdminToken() string
}

// Admin makes requests with the server's admin token.
type Admin struct {
	t      ua.Reporter
	server Server
}

// NewAdmin returns the admin of a server.
func NewAdmin(t ua.Reporter, server Server) Admin { return Admin{t, server} }

// call makes a request as the admin, which must succeed.
func (a Admin) call(method, path, body string, headers ...ua.Header) *ua.Message {
	a.t.Helper()
	reply := a.server.Call(method, path, a.server.AdminToken(), body, headers...)
	if reply.Status()/100 != 2 {
		a.t.Fatalf("%s %s got:\n%s", method, path, reply)
	}
	return reply
}

// Put stores a document as the admin. The path is below the XCAP root.
func (a Admin) Put(path, mediaType, body string) {
	a.t.Helper()
	a.call(http.MethodPut, "/xcap-root/"+path, body, ContentType(mediaType))
}

// Delete removes a document as the admin. The path is below the XCAP root.
func (a Admin) Delete(path string) {
	a.t.Helper()
	a.call(http.MethodDelete, "/xcap-root/"+path, "")
}

// GroupPath is where PutGroup stores a group, below the XCAP root.
func GroupPath(id ident.Group) string { return document.GroupSpec{ID: id}.Path(AdminID) }

// PutGroup stores a group.
func (a Admin) PutGroup(group document.GroupSpec) {
	a.t.Helper()
	a.Put(GroupPath(group.ID), GroupType, group.XML())
}

// PutProfile stores a user's profile for each of the services.
func (a Admin) PutProfile(profile document.ProfileSpec, services ...service.ID) {
	a.t.Helper()
	for _, svc := range services {
		a.Put(profile.Path(svc), svc.Names().ProfileType, profile.XML(svc))
	}
}

// DynamicData asks the JSON API about a group, as the admin.
func (a Admin) DynamicData(group string) *ua.Message {
	a.t.Helper()
	path := "/api/v1/groups/" + url.PathEscape(group) + "/dynamic-data"
	return a.server.Call(http.MethodGet, path, a.server.AdminToken(), "")
}

// Affiliated returns the GMS's view of a group: the clients of each affiliated
// user. That of a group that does not exist is empty.
func (a Admin) Affiliated(svc ua.Service, group string) ua.State {
	a.t.Helper()
	state := ua.State{}
	reply := a.DynamicData(group)
	if reply.Status() == http.StatusNotFound {
		return state
	}
	var data struct {
		Affiliations []struct {
			Service ua.Service
			User    string
			Clients []string
		}
	}
	if reply.Status() != http.StatusOK || json.Unmarshal([]byte(reply.Body), &data) != nil {
		a.t.Fatalf("the dynamic data of %s is:\n%s", group, reply)
	}
	for _, entry := range data.Affiliations {
		if entry.Service == svc {
			state[entry.User] = append(state[entry.User], entry.Clients...)
		}
	}
	return state
}

// AwaitAffiliated waits until the GMS's view of a group is that state.
func (a Admin) AwaitAffiliated(svc ua.Service, group string, want ua.State) {
	a.t.Helper()
	var got ua.State
	if !ua.Eventually(func() bool { got = a.Affiliated(svc, group); return got.Equal(want) }) {
		a.t.Fatalf("the GMS sees %s as %s, want %s", group, got, want)
	}
}
