package tables

import (
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/refuse"
)

// InPartnerDomain reports whether an ID has the domain of a configured partner.
func (t *Tables) InPartnerDomain(id ident.URI) bool { return t.Peers.Partner(id.Domain()) != nil }

// OwningPartner returns the partner that owns a group, or nil. A group that is
// stored here is this system's, whatever its domain.
func (t *Tables) OwningPartner(r store.Reader, id ident.Group) *peering.Peer {
	peer := t.Peers.Partner(id.Domain())
	if peer == nil || t.Policy.Group(r, id) != nil {
		return nil
	}
	if regroup := t.Regroups.Get(r, id); regroup != nil && !regroup.PartnerControls {
		return nil
	}
	return peer
}

// ServingPartner returns the partner that serves a user, or nil. A user that has a
// profile here is this system's, whatever its domain.
func (t *Tables) ServingPartner(r store.Reader, svc service.ID, id ident.User) *peering.Peer {
	if peer := t.Peers.Partner(id.Domain()); peer != nil && t.Policy.Profile(r, svc, id) == nil {
		return peer
	}
	return nil
}

// IsOwnDomain reports whether a domain is this system's. As at the GMS, so is a
// subdomain that is no partner's, and the empty domain of a tel URI.
func (t *Tables) IsOwnDomain(svc service.ID, domain string) bool {
	own := t.PSI[svc].Domain()
	return domain == "" || domain == own || strings.HasSuffix(domain, "."+own) && t.Peers.Partner(domain) == nil
}

// CheckDomain refuses an ID that is not stored here, if no known system has its domain.
// The domains of the asking user and of its groups count as this system's.
func (t *Tables) CheckDomain(r store.Reader, svc service.ID, user ident.User, id ident.URI) refuse.Reason {
	domain := id.Domain()
	if t.IsOwnDomain(svc, domain) || domain == user.Domain() || t.InPartnerDomain(id) {
		return refuse.Reason{}
	}
	for _, g := range t.Policy.GroupsOf(r, svc, user) {
		if g.ID.Domain() == domain {
			return refuse.Reason{}
		}
	}
	return refuse.New(ident.Group(id), refuse.RuleNoDomain,
		"%s is not stored here, and %s is no partner's domain", id, domain)
}

// CheckLocal refuses a call or an alert on a group that is not this system's.
func (t *Tables) CheckLocal(r store.Reader, svc service.ID, id ident.Group, user ident.User) error {
	if peer := t.OwningPartner(r, id); peer != nil {
		return refuse.NotWithPartner.Because(user, refuse.New(id, refuse.RulePartner,
			"%s is a group of %s: calls and emergencies do not cross systems", id, peer))
	}
	if t.Group(r, svc, id) != nil {
		return nil
	}
	if why := t.CheckDomain(r, svc, user, ident.URI(id)); why.Refused() {
		return refuse.NoControllingFunction.Because(user, why)
	}
	return nil
}

// SharedWith returns a test for the groups in which a partner may see and change our
// users' affiliations: the partner's own groups, and ours whose members it may know.
func (t *Tables) SharedWith(r store.Reader, peer *peering.Peer, svc service.ID) func(ident.Group) bool {
	return func(id ident.Group) bool {
		if g := t.Policy.Group(r, id); g != nil {
			return peer.ShareMembers && g.PermitsPartner(svc, peer.Domain)
		}
		return t.OwningPartner(r, id) == peer
	}
}
