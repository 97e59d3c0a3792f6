package mcserver

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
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
		if err := mayAffiliateOthers(&caller); err != nil {
			return none, err
		}
		by = caller.user
		if d.standing.profile == nil {
			return none, s.noSuchTarget(tx, by, &d.standing)
		}
	}
	return d.publishGroups(a, by, func(*device) []ident.Group { return nil })
}

func mayAffiliateOthers(caller *standing) error {
	if !caller.profile.Has(policy.AffiliateOthers) {
		return forbidden.because(caller.user, lacksRight(caller.user, "allow-request-to-affiliate-other-users"))
	}
	return nil
}

// noSuchTarget refuses a remote change for a user that cannot be served.
func (s *Server) noSuchTarget(r store.Reader, by ident.User, target *standing) error {
	if v := s.strange(r, target.svc, by, ident.URI(target.user)); target.profile == nil && v.rule != "" {
		return noOwner.because(by, v.about(""))
	}
	return userUnknown.because(by, target.unfit())
}

// publishGroups applies the PUBLISH. beyond gives the groups of a device that the sender cannot change.
func (d *draft) publishGroups(a *presenceRequest, by ident.User, beyond func(*device) []ident.Group) (sip.Response, error) {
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
		d.affiliate(dev, d.keepRequired(dev, append(beyond(dev), wanted...)))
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
