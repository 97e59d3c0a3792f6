package gms

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"mcxd/gms/internal/access"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/xcap"
)

// visibility is how much of a group's document a reader sees (TS 24.481 7.2.12).
type visibility uint8

const (
	notVisible   visibility = iota
	ownEntryOnly            // everything except what names other users
	wholeDocument
)

func (g *groupRecord) ownedBy(who *access.Caller) bool {
	return who.Is(g.XUI) || who.Is(string(g.Creator))
}

// sharedXUI returns the XUI of the tree that belongs to no user, in which clients create groups.
func (s *Server) sharedXUI() string { return string(s.config.System.GMS) }

// inOtherUsersTree reports whether a path is in another user's tree. There a caller gets the same
// refusal whether or not the document exists, because the XUI would reveal a group's owner.
func (s *Server) inOtherUsersTree(who *access.Caller, at xcap.Path) bool {
	return at.Tree == xcap.Users && !who.Is(at.XUI) && at.XUI != s.sharedXUI()
}

// nonMemberReaders lists the owners, the retrievers and the users whom a rule names.
func (g *groupRecord) nonMemberReaders() []ident.User {
	users := []ident.User{ident.User(g.XUI), cmp.Or(g.Creator, ident.User(g.XUI))}
	for _, retrievers := range g.policy.Retrievers {
		users = slices.AppendSeq(users, maps.Keys(retrievers))
	}
	for _, rule := range g.policy.Rules {
		for _, identity := range rule.Identities {
			users = slices.AppendSeq(users, maps.Keys(identity.One))
		}
	}
	return users
}

// visibilityFor applies a group's policy to a caller who does not own it. A rule for everyone or
// for a whole domain does not admit a non-member, but a rule that names the caller does.
func visibilityFor(group *policy.Group, who *access.Caller, now time.Time) visibility {
	var admitted, listing bool
	for _, svc := range service.All {
		if id := who.IDs[svc]; who.Groups[svc] {
			lists := group.Services[svc] && group.Allows(policy.GetMemberList, svc, id, now)
			admitted = admitted || group.MayRetrieve(svc, id) || lists && namedForList(group, svc, id, now)
			listing = listing || lists
		}
	}
	switch {
	case !admitted:
		return notVisible
	case !listing:
		return ownEntryOnly
	}
	return wholeDocument
}

// namedForList reports whether the rules that name the user grant it the member
// list by themselves.
func namedForList(group *policy.Group, svc service.ID, user ident.User, now time.Time) bool {
	naming := *group
	naming.Rules = slices.DeleteFunc(slices.Clone(group.Rules), func(rule policy.Rule) bool {
		return !slices.ContainsFunc(rule.Identities, func(id policy.Identity) bool { return id.One[user] })
	})
	return naming.Allows(policy.GetMemberList, svc, user, now)
}

func isMember(group *policy.Group, who *access.Caller) bool {
	return slices.ContainsFunc(service.All[:], func(svc service.ID) bool {
		return who.Groups[svc] && group.HasMember(svc, who.IDs[svc])
	})
}

// hasRight reports whether one of the caller's enabled profiles grants the right in one of the
// services.
func (s *Server) hasRight(r store.Reader, who *access.Caller, right policy.Right, services [service.Count]bool) bool {
	return who.Admin || slices.ContainsFunc(service.All[:], func(svc service.ID) bool {
		profile := s.Profile(r, svc, who.IDs[svc])
		return services[svc] && who.Groups[svc] && profile != nil && !profile.Disabled && profile.Has(right)
	})
}
