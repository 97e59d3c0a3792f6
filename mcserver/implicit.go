package mcserver

import (
	"cmp"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
)

// clientOf gives the client that sent a request: the one that it names, or else
// the one at its endpoint. MCOP's client ID is its MC ID, which is the last resort.
func (d *draft) clientOf(q *request) ident.Client {
	if q.info.Client == "" {
		if at := d.devicesAt(q.Endpoint(d.tx, "", "")); len(at) > 0 {
			return at[0].ID
		}
	}
	return cmp.Or(q.info.Client, ident.Client(d.standing.user))
}

// joinImplicitly affiliates the sender of a request, if it is not affiliated
// yet, and saves the draft (TS 24.379 9.2.2.2.12, 9.2.2.3.7). If the request is
// refused later, the transaction takes the affiliation with it.
func (d *draft) joinImplicitly(q *request, g *group) error {
	dev, err := d.ensure(d.clientOf(q), true)
	if err != nil {
		return err
	}
	d.attach(dev, q.Request)
	if d.derive(); dev.affiliation(g.ID) == nil {
		switch v := d.joinAny(dev, g.entrances(d.standing.user)); v.rule {
		case "":
		case ruleN2:
			return tooManyAffiliations.because(d.standing.user, v)
		default:
			return notAffiliated.because(d.standing.user, v.about(g.ID))
		}
	}
	d.save()
	return nil
}

// entrances lists the groups by which a user can come to be affiliated to this
// one: itself, or the constituents of a regroup that list the user.
func (g *group) entrances(user ident.User) (groups []ident.Group) {
	for _, way := range append([]*policy.Group{g.Group}, g.constituents...) {
		if way.HasMember(g.svc, user) {
			groups = append(groups, way.ID)
		}
	}
	return groups
}

// joinAny affiliates a device to the first of the groups that will have it.
func (d *draft) joinAny(dev *device, groups []ident.Group) verdict {
	v := objection("", ruleNotMember, "%s is not a member", d.standing.user)
	for _, id := range groups {
		granted, refused := d.standing.replaceSet(&d.user, dev, append(dev.groups(), id), d.clock())
		if len(refused) == 0 {
			dev.Affiliations = granted
			return verdict{}
		}
		v = refused[0]
	}
	return v
}
