package mcserver

import (
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

func infoPart(info sipbody.Info) sip.Part {
	return sip.Part{Type: info.Service.Names().InfoType, Body: info.Render()}
}

// serviceHeaders route a request of ours to a client of the service.
func serviceHeaders(svc service.ID) []sip.Header {
	names := svc.Names()
	return []sip.Header{
		{Name: "P-Asserted-Service", Value: names.ICSI},
		{Name: "Accept-Contact", Value: "*;" + names.FeatureTag + ";require;explicit"},
		{Name: "Accept-Contact", Value: "*;" + icsiTag(svc) + ";require;explicit"},
	}
}

// icsiTag is the feature tag that holds a service's ICSI.
func icsiTag(svc service.ID) string {
	return `+g.3gpp.icsi-ref="` + strings.ReplaceAll(svc.Names().ICSI, ":", "%3A") + `"`
}

// message is a MESSAGE to a user, whom info names.
func (s *Server) message(to []sip.Endpoint, info sipbody.Info, more ...sip.Part) sip.Message {
	return sip.Message{
		From: s.config.PSI[info.Service], To: to, Headers: serviceHeaders(info.Service),
		Parts: append([]sip.Part{infoPart(info)}, more...),
	}
}

// endpointsOf lists where a user can be reached in a service.
func (s *Server) endpointsOf(r store.Reader, svc service.ID, id ident.User) []sip.Endpoint {
	var endpoints []sip.Endpoint
	for _, d := range s.users.Get(r, scope(svc, id)).devices() {
		if d.reachable() {
			endpoints = append(endpoints, d.Endpoint)
		}
	}
	if self := (sip.Identity{URI: ident.URI(id)}); len(endpoints) == 0 && s.speaksFor(self, id) {
		endpoints = append(endpoints, sip.Endpoint{Identity: self})
	}
	return endpoints
}
