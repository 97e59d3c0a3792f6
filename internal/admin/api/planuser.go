package api

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"math"
	"slices"

	"mcxd/internal/admin"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// userJob creates, changes or deletes a user.
type userJob struct {
	expectation
	id       ident.User
	edit     document.ProfileEdit
	services []service.ID // nil keeps them
	password *string
	deletes  bool
	// joins and leaves are groups of partners, which only its profiles can name.
	joins, leaves []ident.Group
}

// profiles are a user's default profiles.
type profiles [service.Count]admin.Document

func (s *Server) profilesOf(r store.Reader, id ident.User) (all profiles) {
	for _, svc := range service.All {
		if s.config.Documents != nil {
			all[svc] = s.config.Documents.ProfileDocument(r, svc, id)
		}
	}
	return all
}

func (p profiles) etag() string {
	if p == (profiles{}) {
		return ""
	}
	sum := sha256.New()
	for _, profile := range p {
		sum.Write([]byte(profile.ETag + " "))
	}
	return hex.EncodeToString(sum.Sum(nil)[:10])
}

func (p *plan) addUser(name string, expects expectation) (*userJob, error) {
	id, err := parseID[ident.User](p.server, name)
	if err != nil {
		return nil, err
	}
	if p.users[id] != nil {
		return nil, invalid("the user %s is given twice; merge the two", id)
	}
	j := &userJob{expectation: expects, id: id}
	p.users[id], p.jobs = j, append(p.jobs, j)
	return j, nil
}

func (p *plan) changeUser(name string, c *admin.UserChange, expects expectation) (ident.User, error) {
	j, err := p.addUser(name, expects)
	if err != nil {
		return "", err
	}
	var errs [5]error
	j.edit, j.password = document.ProfileEdit{Disabled: c.Disabled, N2: c.N2}, c.Password
	j.edit.Name, errs[0] = normaliseName(c.Name)
	j.services, errs[1] = parseServices(c.Services...)
	errs[2] = readRights(&j.edit, c)
	j.joins, errs[3] = p.changeMemberships(c.Join, document.MemberEdit{ID: j.id}, expects)
	j.leaves, errs[4] = p.changeMemberships(c.Leave, document.MemberEdit{ID: j.id, Remove: true}, expects)
	return j.id, cmp.Or(errs[:]...)
}

func readRights(edit *document.ProfileEdit, c *admin.UserChange) error {
	granted := c.Grant
	if c.Rights != nil {
		granted, edit.Revoke = slices.Concat(*c.Rights, granted), policy.AllRights
	}
	grant, grantErr := document.ParseRights(granted)
	revoke, revokeErr := document.ParseRights(c.Revoke)
	if err := cmp.Or(grantErr, revokeErr); err != nil {
		return invalid("%v", err)
	}
	edit.Grant, edit.Revoke = grant&^revoke, edit.Revoke|revoke
	return nil
}

// changeMemberships edits the member lists of this system's groups, and returns the groups of partners.
func (p *plan) changeMemberships(
	groups []string, member document.MemberEdit, expects expectation,
) (partners []ident.Group, err error) {
	ids, err := parseIDs[ident.Group](p.server, groups)
	for _, id := range ids {
		if view(p.server, func(r store.Reader) bool { return p.server.isPartnerGroup(r, id) }) {
			partners = append(partners, id)
			continue
		}
		j := p.group(id, expectation{exists: true, item: expects.item})
		j.edit.Members = append(j.edit.Members, member)
	}
	return partners, err
}

func (s *Server) isPartnerGroup(r store.Reader, id ident.Group) bool {
	return s.config.Peers.Partner(id.Domain()) != nil && s.config.Policy.Group(r, id) == nil
}

// deleteUser removes the user from the lists and rules of groups too, so that a
// later user with this ID inherits no right to one.
func (p *plan) deleteUser(name string, expects expectation) error {
	j, err := p.addUser(name, expects)
	if err != nil {
		return err
	}
	j.deletes = true
	for _, id := range view(p.server, func(r store.Reader) []ident.Group { return p.server.groupsOf(r, j.id) }) {
		g := p.group(id, expectation{exists: true})
		g.edit.Members, g.edit.RemovedFromRules = append(g.edit.Members, document.MemberEdit{ID: j.id, Remove: true}), j.id
	}
	for _, text := range p.server.config.Catalogs.Groups.Select(admin.Query{Limit: math.MaxInt}).IDs {
		id := ident.Group(text)
		g := view(p.server, func(r store.Reader) *policy.Group { return p.server.config.Policy.Group(r, id) })
		if g != nil && hasRuleFor(g, j.id) {
			p.group(id, expectation{exists: true}).edit.RemovedFromRules = j.id
		}
	}
	return nil
}

func hasRuleFor(g *policy.Group, user ident.User) bool {
	return slices.ContainsFunc(g.Rules, func(rule policy.Rule) bool {
		return slices.ContainsFunc(rule.Identities, func(identity policy.Identity) bool { return identity.One[user] })
	})
}

func (j *userJob) prepare(p *plan) (prepared, error) {
	s := p.server
	var stored profiles
	base := &policy.Profile{User: j.id, Rights: document.DefaultRights}
	s.config.Store.View(func(r store.Reader) {
		stored, base = s.profilesOf(r, j.id), cmp.Or(s.firstProfile(r, j.id), base)
	})
	if err := j.check("user", string(j.id), stored.etag()); err != nil {
		return prepared{}, err
	}
	ready := prepared{creates: stored == profiles{}, current: func(r store.Reader) bool {
		return s.profilesOf(r, j.id) == stored
	}}
	for _, svc := range service.All {
		had := stored[svc].Body
		if j.deletes || j.services != nil && !slices.Contains(j.services, svc) ||
			j.services == nil && had == "" && !ready.creates {
			if had != "" {
				ready.writes = append(ready.writes, effect(func(tx *store.Tx) { s.config.Documents.DeleteProfiles(tx, svc, j.id) }))
			}
			continue
		}
		writes, err := j.prepareProfile(s, svc, had, base)
		if err != nil {
			return prepared{}, err
		}
		ready.writes = append(ready.writes, writes...)
	}
	if j.deletes {
		ready.writes = append(ready.writes, admin.Write{Store: func(tx *store.Tx) error {
			return s.config.Documents.Disown(tx, j.id)
		}})
	}
	writes, err := j.preparePassword(s)
	ready.writes = append(ready.writes, writes...)
	return ready, err
}

// prepareProfile returns no write if the profile stays as it is.
func (j *userJob) prepareProfile(
	s *Server, svc service.ID, stored string, base *policy.Profile,
) (_ []admin.Write, err error) {
	var source string
	if stored == "" {
		source = j.edit.New(svc, base)
	} else {
		source, err = j.edit.Apply(svc, j.id, stored)
	}
	if err == nil && len(j.joins)+len(j.leaves) > 0 {
		source, err = s.config.Documents.Relist(svc, source, j.joins, j.leaves)
	}
	if err != nil || source == stored {
		return nil, err
	}
	write, err := edited(s.config.Documents.CheckProfile(svc, j.id, source))
	return []admin.Write{write}, err
}
