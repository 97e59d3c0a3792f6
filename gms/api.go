package gms

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"strings"

	"mcxd/internal/ident"
	"mcxd/internal/store"
	"mcxd/xcap"
)

type dynamicDataJSON struct {
	Group        ident.Group       `json:"group"`
	Affiliations []affiliationJSON `json:"affiliations"`
}

type affiliationJSON struct {
	Service string         `json:"service"`
	User    ident.User     `json:"user"`
	Clients []ident.Client `json:"clients"`
}

type errorJSON struct {
	Error  string `json:"error"`
	Reason string `json:"reason"`
}

// API serves GET groups/{id}/dynamic-data to admins, as JSON.
func (s *Server) API() http.Handler { return http.HandlerFunc(s.serveAPI) }

func (s *Server) serveAPI(w http.ResponseWriter, r *http.Request) {
	who, refusal := s.callerOf(r)
	var user string
	if refusal == nil {
		var data *dynamicDataJSON
		if data, refusal = s.dynamicDataFor(who, r); refusal == nil {
			writeJSON(w, http.StatusOK, data)
			return
		}
		user = who.String()
	}
	s.config.Log.Info().Str("user", user).Str("from", r.RemoteAddr).Str("path", r.URL.Path).
		Int("status", refusal.Status).Str("rule", refusal.Rule()).Str("reason", refusal.Reason).Msg("refused")
	maps.Copy(w.Header(), refusal.Header)
	writeJSON(w, refusal.Status, &errorJSON{http.StatusText(refusal.Status), refusal.Reason})
}

func writeJSON[T dynamicDataJSON | errorJSON](w http.ResponseWriter, status int, body *T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // a client that left needs no answer
}

func (s *Server) dynamicDataFor(who *caller, r *http.Request) (*dynamicDataJSON, *xcap.Error) {
	if !who.Admin {
		return nil, forbid("the JSON API needs an admin's token, such as mcxd token --admin prints")
	}
	rest, inGroups := strings.CutPrefix(r.URL.EscapedPath(), APIPath+"groups/")
	escaped, isData := strings.CutSuffix(rest, "/dynamic-data")
	if !inGroups || !isData {
		return nil, xcap.Refuse(http.StatusNotFound, "no such path; there is %sgroups/ID/dynamic-data", APIPath)
	}
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		return nil, &xcap.Error{Status: http.StatusMethodNotAllowed, Reason: "dynamic data can only be read", Header: http.Header{"Allow": {"GET, HEAD"}}}
	}
	text, _ := url.PathUnescape(escaped) // EscapedPath is well-formed
	id, err := ident.ParseGroup(text)
	if err != nil {
		return nil, xcap.Refuse(http.StatusBadRequest, "the group ID: %v", err)
	}
	var exists bool
	s.config.Store.View(func(r store.Reader) { exists = s.Group(r, id) != nil })
	if !exists {
		return nil, xcap.Refuse(http.StatusNotFound, "there is no group %s", id)
	}
	data := &dynamicDataJSON{Group: id, Affiliations: []affiliationJSON{}}
	for _, a := range s.dynamic.affiliations(id) {
		data.Affiliations = append(data.Affiliations, affiliationJSON{a.Service.String(), a.User, a.Clients})
	}
	return data, nil
}
