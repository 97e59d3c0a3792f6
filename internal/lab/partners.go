package lab

import (
	"fmt"
	"testing"
)

// PartnerDomain is that of the second system.
const PartnerDomain = "partner.example"

// StartPartners runs two systems that know each other by address: one in the
// Domain, and one in the PartnerDomain. keys are further keys of each one's
// entry for the other, such as ", share_members: true".
func StartPartners(t testing.TB, options Options, keys string) (home, partner *Server) {
	t.Helper()
	home = Start(t, options)
	options.Domain = PartnerDomain
	partner = prepare(t, options)
	partner.Set("partners", home.AsPartner(keys))
	check(t, partner.launch())
	home.Set("partners", partner.AsPartner(keys))
	home.Restart()
	return home, partner
}

// AsPartner gives the setting "partners" by which another system knows this one.
func (s *Server) AsPartner(keys string) string {
	return fmt.Sprintf(`[{domain: %s, sip: "sip:%s", xcap: %q%s}]`, s.Domain, s.SIP, s.XCAP, keys)
}
