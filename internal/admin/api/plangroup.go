package api

import (
	"cmp"
	"net/http"
	"slices"

	"mcxd/internal/admin"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
)

// groupJob creates, changes or deletes a group.
type groupJob struct {
	expectation
	id      ident.Group
	edit    document.GroupEdit
	source  *string // the whole document, in place of an edit
	deletes bool
	etag    string // of the result
}

// group returns the job for a group, and adds it if there is none yet.
func (p *plan) group(id ident.Group, expects expectation) *groupJob {
	if p.groups[id] == nil {
		p.groups[id] = &groupJob{expectation: expects, id: id}
		p.jobs = append(p.jobs, p.groups[id])
	}
	return p.groups[id]
}

func (p *plan) addGroup(name string, expects expectation) (*groupJob, error) {
	id, err := parseID[ident.Group](p.server, name)
	if err != nil {
		return nil, err
	}
	if p.groups[id] != nil {
		return nil, invalid("the group %s is given twice; merge the two", id)
	}
	return p.group(id, expects), nil
}

func (p *plan) changeGroup(name string, c *admin.GroupChange, expects expectation) (ident.Group, error) {
	j, err := p.addGroup(name, expects)
	if err != nil {
		return "", err
	}
	j.edit = document.GroupEdit{
		Disabled: c.Disabled, PreconfiguredOnly: c.Template, Priority: c.Priority, Prearranged: c.Prearranged,
		ProtectMedia: c.ProtectMedia, ProtectControl: c.ProtectControl, MaxMembers: c.MaxMembers,
		Permitted: c.Permitted, Mandatory: c.Mandatory, RadiusUnit: p.server.config.Documents.RadiusUnit(),
	}
	var errs [4]error
	j.edit.Name, errs[0] = normaliseName(c.Name)
	j.edit.Services, errs[1] = parseServices(c.Services...)
	j.edit.Members, errs[2] = p.server.memberEdits(j.id, c)
	if c.Dispatchers != nil {
		j.edit.Dispatchers = new([]ident.User)
		*j.edit.Dispatchers, errs[3] = parseIDs[ident.User](p.server, *c.Dispatchers)
	}
	for _, area := range []*[]admin.Shape{c.Permitted, c.Mandatory} {
		if area != nil {
			err = cmp.Or(err, checkShapes(*area, true))
		}
	}
	return j.id, cmp.Or(err, cmp.Or(errs[:]...))
}

func (s *Server) memberEdits(group ident.Group, c *admin.GroupChange) (edits []document.MemberEdit, err error) {
	for _, member := range c.Add {
		id, err := parseID[ident.User](s, member.User)
		if err != nil {
			return nil, err
		}
		edits = append(edits, document.MemberEdit{ID: id, Priority: member.Priority})
	}
	removed, err := parseIDs[ident.User](s, c.Remove)
	for _, id := range removed {
		if !view(s, func(r store.Reader) bool {
			return s.firstProfile(r, id) != nil || slices.Contains(s.groupsOf(r, id), group)
		}) {
			return nil, notFound("user or member", id) // or a typing error would seem to have removed somebody
		}
		edits = append(edits, document.MemberEdit{ID: id, Remove: true})
	}
	return edits, err
}

func checkShapes(shapes []admin.Shape, mayHaveHoles bool) error {
	for _, shape := range shapes {
		switch {
		case shape.Arc == nil && len(shape.Polygon) < 3, shape.Arc != nil && len(shape.Polygon) > 0:
			return invalid("a shape is either an arc or a polygon of 3 to 15 corners")
		case len(shape.Holes) > 0 && !mayHaveHoles:
			return invalid("a hole cannot have holes")
		}
		if err := checkShapes(shape.Holes, false); err != nil {
			return err
		}
	}
	return nil
}

func (j *groupJob) prepare(p *plan) (prepared, error) {
	documents := p.server.config.Documents
	stored := view(p.server, func(r store.Reader) admin.Document { return documents.GroupDocument(r, j.id) })
	if stored.ETag == "" && view(p.server, func(r store.Reader) bool { return p.server.isPreconfiguredRegroup(r, j.id) }) {
		return prepared{}, admin.Refuse(http.StatusConflict,
			"%s is a regroup at the MC service server, which has no document; it can only be torn down", j.id)
	}
	if err := j.check("group", string(j.id), stored.ETag); err != nil {
		return prepared{}, err
	}
	ready := prepared{group: j.id, creates: stored.ETag == "", current: func(r store.Reader) bool {
		return documents.GroupDocument(r, j.id).ETag == stored.ETag
	}}
	write, err := j.write(p, stored.Body)
	if j.etag = stored.ETag; err == nil && write.Store != nil {
		ready.writes = []admin.Write{write, effect(func(tx *store.Tx) { j.etag = documents.GroupDocument(tx, j.id).ETag })}
	}
	return ready, err
}

// write returns the zero Write if the document stays as it is.
func (j *groupJob) write(p *plan, stored string) (admin.Write, error) {
	documents := p.server.config.Documents
	switch {
	case j.deletes:
		return edited(admin.Write{Store: func(tx *store.Tx) error { return documents.DeleteGroup(tx, p.by, j.id) }}, nil)
	case j.source != nil:
		return documents.CheckGroup(p.by, j.id, *j.source)
	}
	source, err := j.edit.Apply(cmp.Or(stored, document.NewGroup(j.id)))
	if err != nil {
		return admin.Write{}, invalid("group %s would be too large: %v", j.id, err)
	}
	if source == stored {
		return admin.Write{}, nil
	}
	return edited(documents.CheckGroup(p.by, j.id, source))
}

func (s *Server) isPreconfiguredRegroup(r store.Reader, id ident.Group) bool {
	policies := s.groupPolicies(r, id)
	return policies != nil && policies[0].Temporary && s.config.Policy.Group(r, id) == nil
}
