package tables

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
)

// RemoteGMS returns the cache of the GMS's documents, or nil if the GMS is in this process.
func (t *Tables) RemoteGMS() policy.Remote {
	remote, _ := t.Policy.(policy.Remote)
	return remote
}

// DependsOn reports whether any state depends on a document of the GMS.
func (t *Tables) DependsOn(r store.Reader, ref policy.Ref) bool {
	switch kind, svc, id := ref.Split(); kind {
	case policy.ProfileKind:
		key := model.Scope(svc, ident.User(id))
		return t.Users.Get(r, key) != nil || t.Changes.hasListener(TopicOf(svc, id)) ||
			Any(t.AliasBindings.ByUser.Find(r, key)) || Any(t.Regroups.ByUser.Find(r, key))
	case policy.GroupKind:
		return t.dependsOnGroup(r, ident.Group(id))
	default:
		return true
	}
}

func (t *Tables) dependsOnGroup(r store.Reader, id ident.Group) bool {
	return t.Regroups.Get(r, id) != nil || t.Regroups.Containing(r, id) != "" ||
		Any(t.Regroups.ByPreconfigured.Find(r, id)) ||
		slices.ContainsFunc(service.All[:], func(svc service.ID) bool {
			key := model.Scope(svc, id)
			return t.Changes.hasListener(TopicOf(svc, id)) || Any(t.Users.In(r, svc, id)) ||
				t.Emergencies.Get(r, key) != nil ||
				Any(t.Alerts.ByGroup.Find(r, key)) || Any(t.AliasBindings.ByGroup.Find(r, key))
		})
}

// UnknownPolicy lists the documents that a user's record depends on, and that the cache
// of a remote GMS lacks. That happens in a store whose GMS used to be in the same process.
func (t *Tables) UnknownPolicy(r store.Reader, svc service.ID, id ident.User, u *model.User) []policy.Ref {
	remote := t.RemoteGMS()
	if remote == nil {
		return nil
	}
	var refs []policy.Ref
	if !t.InPartnerDomain(ident.URI(id)) {
		refs = append(refs, policy.ProfileRef(svc, id), policy.ConfigRef(svc))
	}
	for _, c := range u.AllClients() {
		for _, a := range c.Affiliations {
			group := a.Group
			if regroup := t.Regroups.Get(r, group); regroup != nil {
				group = regroup.Preconfigured
			} else if a.ViaRegroup { // the regroup has gone, or is fetched with a constituent
				continue
			}
			if !t.InPartnerDomain(ident.URI(group)) {
				refs = append(refs, policy.GroupRef(group))
			}
		}
	}
	return slices.DeleteFunc(refs, func(ref policy.Ref) bool { return remote.Known(r, ref) })
}
