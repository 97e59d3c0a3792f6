package harness

import (
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// GroupType is the media type of a group document.
const GroupType = "application/vnd.oma.poc.groups+xml"

// owner is the admin, in whose tree the groups are stored.
var owner = ident.User(URI("operator"))

// Token gives an access token for a user's ID, as mcxd token would.
func (s *Server) Token(user string) string {
	return Sign(s.t, s.Issuer().Data, token.Grant{User: ident.User(user), Lifetime: time.Hour})
}

// AdminToken gives a token that may manage every document.
func (s *Server) AdminToken() string {
	if s.admin == "" {
		s.admin = Sign(s.t, s.Issuer().Data, token.Grant{User: owner, Admin: true, Lifetime: time.Hour})
	}
	return s.admin
}

// Sign gives any token that the key of a data folder can make.
func Sign(t testing.TB, folder string, grant token.Grant) string {
	t.Helper()
	key, err := token.OpenKey(folder)
	check(t, err)
	signed, err := key.Issue(grant)
	check(t, err)
	return signed
}

// Call makes an HTTP request. The path starts at the server's root, as in
// /xcap-root/..., and is sent as it is written. An empty bearer sends no token.
func (s *Server) Call(method, path, bearer, body string, headers ...Header) *Message {
	s.t.Helper()
	if s.GMS != nil && method != http.MethodGet && method != http.MethodHead {
		return s.callPair(method, path, bearer, body, headers...)
	}
	reply, err := s.TryCall(method, path, bearer, body, headers...)
	check(s.t, err)
	return reply
}

// TryCall is Call for any goroutine: it never fails the test.
func (s *Server) TryCall(method, path, bearer, body string, headers ...Header) (*Message, error) {
	return s.Issuer().tryHere(method, path, bearer, body, headers...)
}

func (s *Server) tryHere(method, path, bearer, body string, headers ...Header) (*Message, error) {
	request, err := http.NewRequest(method, s.HTTP+path, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	if bearer != "" {
		request.Header.Set("Authorization", "Bearer "+bearer)
	}
	for _, h := range headers {
		request.Header.Add(h.Name, h.Value)
	}
	response, err := s.web.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	reply := &Message{Start: response.Proto + " " + response.Status, Body: string(content)}
	for name, values := range response.Header {
		for _, value := range values {
			reply.Add(name, value)
		}
	}
	return reply, err
}

// manage is a Call by the admin that must succeed.
func (s *Server) manage(method, path, body string, headers ...Header) *Message {
	s.t.Helper()
	reply := s.Call(method, path, s.AdminToken(), body, headers...)
	if reply.Status()/100 != 2 {
		s.t.Fatalf("%s %s got:\n%s", method, path, reply)
	}
	return reply
}

// Put stores a document as the admin. The path is below the XCAP root.
func (s *Server) Put(path, mediaType, body string) {
	s.t.Helper()
	s.manage(http.MethodPut, "/xcap-root/"+path, body, Header{"Content-Type", mediaType})
}

// Delete removes a document as the admin. The path is below the XCAP root.
func (s *Server) Delete(path string) {
	s.t.Helper()
	s.manage(http.MethodDelete, "/xcap-root/"+path, "")
}

// GroupPath is where PutGroup stores a group, below the XCAP root.
func GroupPath(id ident.Group) string { return document.GroupSpec{ID: id}.Path(owner) }

// PutGroup stores a group.
func (s *Server) PutGroup(group document.GroupSpec) {
	s.t.Helper()
	s.Put(GroupPath(group.ID), GroupType, group.XML())
}

// PutProfile stores a user's profile for each of the services.
func (s *Server) PutProfile(profile document.ProfileSpec, services ...service.ID) {
	s.t.Helper()
	for _, svc := range services {
		s.Put(profile.Path(svc), svc.Names().ProfileType, profile.XML(svc))
	}
}

// DynamicData asks the JSON API about a group, as the admin.
func (s *Server) DynamicData(group string) *Message {
	s.t.Helper()
	return s.Call(http.MethodGet, "/api/v1/groups/"+url.PathEscape(group)+"/dynamic-data", s.AdminToken(), "")
}

// Affiliated gives the GMS's view of a group: the clients of each affiliated
// user. That of a group that does not exist is empty.
func (s *Server) Affiliated(svc Service, group string) State {
	s.t.Helper()
	state := State{}
	reply := s.DynamicData(group)
	if reply.Status() == http.StatusNotFound {
		return state
	}
	var data struct {
		Affiliations []struct {
			Service Service
			User    string
			Clients []string
		}
	}
	if reply.Status() != http.StatusOK || json.Unmarshal([]byte(reply.Body), &data) != nil {
		s.t.Fatalf("the dynamic data of %s is:\n%s", group, reply)
	}
	for _, a := range data.Affiliations {
		if a.Service == svc {
			state[a.User] = append(state[a.User], a.Clients...)
		}
	}
	return state
}

// AwaitAffiliated waits until the GMS's view of a group is that state.
func (s *Server) AwaitAffiliated(svc Service, group string, want State) {
	s.t.Helper()
	var got State
	if !Eventually(func() bool { got = s.Affiliated(svc, group); return got.Equal(want) }) {
		s.t.Fatalf("the GMS sees %s as %s, want %s", group, got, want)
	}
}
