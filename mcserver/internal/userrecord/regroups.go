package userrecord

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/mcserver/internal/model"
)

// UpdateRegroups makes each client count as affiliated to the regroups of its groups, and
// to the user regroups of its user (TS 24.379 16.2.2.4, 16.3.2.4). Save calls it too.
func (e *Edit) UpdateRegroups() (changed bool) {
	viaRegroup := func(a model.Affiliation) bool { return a.ViaRegroup }
	for i := range e.Clients {
		c := &e.Clients[i]
		regroups := e.regroupsOf(c)
		if len(regroups) == 0 && !slices.ContainsFunc(c.Affiliations, viaRegroup) {
			continue
		}
		all := slices.DeleteFunc(slices.Clone(c.Affiliations), viaRegroup)
		for _, a := range regroups {
			switch had := c.Affiliation(a.Group); {
			case had == nil:
				a.Since = e.Now()
			case had.ViaRegroup:
				a.Since = had.Since
			default:
				continue // the client has affiliated to the regroup itself
			}
			all = append(all, a)
		}
		if !slices.Equal(all, c.Affiliations) {
			c.Affiliations, changed = all, true
		}
	}
	return changed
}

func (e *Edit) regroupsOf(c *model.Client) (regroups []model.Affiliation) {
	if e.Policy.CheckProfile().Refused() && !c.OfPartner {
		return nil
	}
	svc := e.Policy.Service
	add := func(id ident.Group, lowered bool) {
		if at := slices.IndexFunc(regroups, func(a model.Affiliation) bool { return a.Group == id }); at >= 0 {
			regroups[at].SecurityLowered = regroups[at].SecurityLowered || lowered
		} else if id != "" {
			regroups = append(regroups, model.Affiliation{Group: id, ViaRegroup: true, SecurityLowered: lowered})
		}
	}
	for _, a := range c.Affiliations {
		if a.Remote == sipbody.Affiliated {
			add(e.regroupOfPartnerGroup(a.Group))
		} else if g := e.Policy.Group(a.Group); g != nil && !a.ViaRegroup {
			if into := e.db.RegroupedInto(e.tx, svc, g); into != nil && !into.Disabled {
				add(into.ID, into.LowersSecurityOf(g))
			}
		}
	}
	for id := range e.db.Regroups.ByUser.Find(e.tx, model.Scope(svc, e.Policy.User)) {
		if g := e.db.Group(e.tx, svc, id); g != nil && !g.Disabled {
			add(id, false)
		}
	}
	return regroups
}

// regroupOfPartnerGroup returns the regroup to which a client counts as affiliated through
// a partner's group, or "". What the partner says is never enough to open a group of ours.
func (e *Edit) regroupOfPartnerGroup(id ident.Group) (into ident.Group, lowered bool) {
	svc := e.Policy.Service
	for regroupID, r := range e.db.Regroups.ByConstituent.Find(e.tx, id) {
		if g := e.db.Group(e.tx, svc, regroupID); !r.PartnerControls && g != nil && g.Services[svc] && !g.Disabled {
			return regroupID, false
		}
	}
	remote := e.db.RemoteAffiliations.Get(e.tx, model.MemberKeyOf(svc, id, e.Policy.User))
	if remote == nil || remote.Regroup.ID == "" {
		return "", false
	}
	g := e.Policy.Group(remote.Regroup.ID)
	confirmedHere := g != nil && g.Services[svc] && !g.Disabled && slices.Contains(g.Constituents, id)
	if confirmedHere || e.Policy.IsPartnerGroup(remote.Regroup.ID) {
		return remote.Regroup.ID, remote.Regroup.SecurityLowered
	}
	return "", false
}

// announceRegroup sends a client the MESSAGE for a regroup with a preconfigured group. It
// does not show a member the other users (TS 24.379 16.2.2.4, 16.3.2.4).
func (e *Edit) announceRegroup(c *model.Client, id ident.Group) {
	r := e.findRegroup(id)
	if r == nil { // a temporary group of a GMS
		return
	}
	body := sipbody.Regroup{ID: id, Template: r.Preconfigured, Groups: r.Groups}
	if len(r.Users) > 0 {
		body.Users = []ident.User{e.Policy.User}
	}
	info := sipbody.Info{Service: r.Service, RequestURI: ident.URI(e.Policy.User), CallingUser: r.Requestor}
	e.records.options.Notices.Regroup(e.tx, c, info, &body)
}

// findRegroup returns a regroup of this server, or one that a partner has reported, or nil.
func (e *Edit) findRegroup(id ident.Group) *model.Regroup {
	if r := e.db.Regroups.Get(e.tx, id); r != nil {
		return r
	}
	svc := e.Policy.Service
	for _, remote := range e.db.RemoteAffiliations.ByUser.Find(e.tx, model.Scope(svc, e.Policy.User)) {
		if r := remote.Regroup; r.ID == id && r.Preconfigured != "" {
			return &model.Regroup{Service: svc, Preconfigured: r.Preconfigured, Requestor: r.Requestor, Groups: r.Groups}
		}
	}
	return nil
}
