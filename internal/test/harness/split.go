package harness

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/conformance/ua"
)

// startSplit runs a GMS, and then an MC service server on a port that is held for it meanwhile.
func startSplit(t testing.TB, options Options) *Server {
	t.Helper()
	s, gms := prepare(t, options), prepare(t, options)
	s.GMS, gms.log = gms, s.log
	held, release := ua.HoldPort(t, netip.MustParseAddrPort(strings.Trim(s.settings["sip.listen"], `"`)).Addr())
	address := held.LocalAddr()
	gms.settings["role"], gms.settings["mcserver"] = "gms", fmt.Sprintf(`"sip:%s"`, address)
	check(t, gms.launch())
	s.settings["role"], s.settings["gms"] = "mcserver", fmt.Sprintf(`"sip:%s,%s"`, gms.SIP, gms.XCAP)
	s.settings["sip.listen"] = `"` + address.String() + `"`
	release()
	s.Restart()
	return s
}

// Processes lists the GMS, if that is a process of its own, and then the server's nodes.
func (s *Server) Processes() []*Server {
	if s.Other != nil {
		return []*Server{s, s.Other}
	}
	if s.GMS == nil {
		return []*Server{s}
	}
	return []*Server{s.GMS, s}
}

// Issuer returns the process whose key signs the system's tokens, and which has its documents.
func (s *Server) Issuer() *Server { return cmp.Or(s.GMS, s) }

// Copy is one document in the cache of a split system's MC service server.
type Copy struct {
	Document, Path, ETag string
	Absent               bool
}

// Copies lists the cache of a split system's MC service server.
func (s *Server) Copies() (all []Copy) {
	s.t.Helper()
	for cursor := ""; ; {
		reply, err := s.tryHere(http.MethodGet, "/api/v1/copies?limit=1000&cursor="+cursor, s.AdminToken(), "")
		check(s.t, err)
		var page struct {
			Items []Copy
			Next  string
		}
		if reply.Status() != http.StatusOK || json.Unmarshal([]byte(reply.Body), &page) != nil {
			s.t.Fatalf("the copies are:\n%s", reply)
		}
		if all, cursor = append(all, page.Items...), page.Next; cursor == "" {
			return all
		}
	}
}

var groupID = regexp.MustCompile(`<list-service uri="([^"]+)"`)

// callSplit returns from a write at the GMS once the server has seen it, as in one process.
func (s *Server) callSplit(method, path, bearer, body string, headers ...Header) *Message {
	s.t.Helper()
	reply := s.GMS.Call(method, path, bearer, body, headers...)
	var groups []string
	if named := groupID.FindStringSubmatch(body); named != nil && reply.Status()/100 == 2 {
		groups = named[1:]
	}
	s.AwaitCopies(groups...)
	return reply
}

// Synchronised makes a request to the GMS whose outcome depends on the server's state,
// and waits before and after it until the two processes agree.
func (s *Server) Synchronised(call func() *Message) *Message {
	s.t.Helper()
	if s.GMS != nil {
		s.awaitStatuses()
		defer s.AwaitCopies()
	}
	return call()
}

// AwaitCopies waits until the server has these groups, and each of its copies has
// the entity tag of the GMS's document. It only reads, and makes the server fetch nothing.
func (s *Server) AwaitCopies(groups ...string) {
	s.t.Helper()
	var behind string
	if !Eventually(func() bool { behind = s.behind(groups); return behind == "" }) {
		s.t.Fatalf("the server has not caught up with %s", behind)
	}
}

func (s *Server) behind(groups []string) string {
	copies := s.Copies()
	for _, id := range groups {
		if !slices.ContainsFunc(copies, func(c Copy) bool { return c.Document == "group "+id }) {
			return id
		}
	}
	for _, c := range copies {
		if reply := s.GMS.Call(http.MethodHead, "/xcap-root/"+c.Path, s.AdminToken(), ""); reply.Get("ETag") != c.ETag {
			return c.Document
		}
	}
	return ""
}

// awaitStatuses waits until the GMS has been notified of the regroups and
// emergencies that the server shows when it is asked.
func (s *Server) awaitStatuses() {
	s.t.Helper()
	for _, c := range s.Copies() {
		id, isGroup := strings.CutPrefix(c.Document, "group ")
		if isGroup && !c.Absent && !Eventually(func() bool { return agreesWithServer(s.DynamicData(id).Body) }) {
			s.t.Fatalf("the GMS has not caught up with:\n%s", s.DynamicData(id))
		}
	}
}

func agreesWithServer(dynamicData string) bool {
	type emergency struct{ State string }
	var data struct {
		Into      struct{ ID, Kind string } `json:"regrouped_into"`
		Emergency map[string]emergency
		Server    []struct {
			Service   string
			Emergency emergency
			Regroup   struct {
				Template string `json:"preconfigured_group"`
			}
		}
	}
	agrees, regrouped := json.Unmarshal([]byte(dynamicData), &data) == nil, false
	for _, shown := range data.Server {
		agrees = agrees && data.Emergency[shown.Service] == shown.Emergency
		regrouped = regrouped || shown.Regroup.Template != ""
	}
	return agrees && regrouped == (data.Into.Kind == "preconfigured")
}
