package harness

import (
	"fmt"
	"maps"
	"testing"

	"mcxd/internal/conformance/httpua"
)

// PartnerDomain is that of the second system.
const PartnerDomain = "partner.example"

// StartPartners runs two systems that know each other by address: one in the
// Domain, and one in the PartnerDomain. keys are further keys of each one's
// entry for the other, such as ", share_members: true". With
// Options.Split that is four processes.
func StartPartners(t testing.TB, options Options, keys string) (home, partner *Server) {
	t.Helper()
	home = Start(t, options)
	options.Domain = PartnerDomain
	options.Settings = maps.Collect(maps.All(options.Settings))
	options.Settings["partners"] = home.AsPartner(keys)
	partner = Start(t, options)
	for _, process := range home.Processes() {
		process.Set("partners", partner.AsPartner(keys))
		process.Restart()
	}
	return home, partner
}

// AsPartner returns the setting "partners" by which another system knows this one.
func (s *Server) AsPartner(keys string) string {
	if s.GMS != nil {
		keys += fmt.Sprintf(`, gms_sip: "sip:%s"`, s.GMS.SIP)
	}
	return fmt.Sprintf(`[{domain: %s, sip: "sip:%s", xcap: %q%s}]`, s.Domain, s.SIP, s.Issuer().XCAP, keys)
}

// CallHere is an admin's JSON request that, with Options.Split, goes to the MC
// service server's process.
func (s *Server) CallHere(method, path, body string) *Message {
	s.t.Helper()
	reply, err := s.tryHere(method, path, s.AdminToken(), body, httpua.ContentType("application/json"))
	check(s.t, err)
	return reply
}
