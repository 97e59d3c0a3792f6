package mcserver

import (
	"mcxd/internal/ident"
	"mcxd/internal/policy"
	"mcxd/internal/store"
	"mcxd/sip"
)

// changeAffiliation serves a PUBLISH that replaces a client's groups (TS 24.379
// 9.2.2.2.3). Somebody else's is a remote change in mandatory mode, to which
// the target's own limits apply.
func (s *Server) changeAffiliation(tx *store.Tx, a *presenceRequest) (none sip.Response, err error) {
	caller, err := s.activeCaller(tx, a.request)
	if err != nil {
		return none, err
	}
	d := s.edit(tx, a.svc, ident.User(a.info.RequestURI))
	var by ident.User
	if caller.user != d.standing.user {
		if by = caller.user; !caller.profile.Has(policy.AffiliateOthers) {
			return none, forbidden.because(by, lacksRight(by, "allow-request-to-affiliate-other-users"))
		}
		if d.standing.profile == nil {
			return none, userUnknown.because(by, d.standing.unfit())
		}
	}
	return d.publish(a, func(dev *device, published lastPublish) {
		var (
			wanted    []ident.Group
			malformed []verdict
		)
		if !a.removal() {
			wanted = a.tuple.Groups
			for _, err := range a.tuple.Malformed {
				malformed = append(malformed, verdict{rule: ruleNoGroup, reason: err.Error()})
			}
		}
		d.report("refused", dev.ID, malformed)
		d.affiliate(dev, d.keepRequired(dev, wanted))
		dev.Published = published
	}, by)
}

// affiliate makes the groups a device's whole set, as far as the rules allow.
func (d *draft) affiliate(dev *device, wanted []ident.Group) {
	var refused []verdict
	dev.Affiliations, refused = d.standing.replaceSet(&d.user, dev, wanted, d.clock())
	d.report("refused", dev.ID, refused)
}

// join affiliates a device to more groups, as far as the rules allow.
func (d *draft) join(dev *device, groups ...ident.Group) {
	d.affiliate(dev, append(dev.groups(), groups...))
}
