package mcserver

import (
	"cmp"

	"mcxd/internal/ident"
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
	user := d.standing.user
	dev, err := d.ensure(d.clientOf(q), true)
	if err != nil {
		return err
	}
	d.attach(dev, q.Request)
	if d.derive(); dev.affiliation(g.ID) == nil {
		if !g.HasMember(g.svc, user) {
			return notAffiliated.because(user, objection(g.ID, ruleNotAffiliated, "%s is in regroup %s only while affiliated to one of its groups", user, g.ID))
		}
		granted, refused := d.standing.replaceSet(&d.user, dev, append(dev.groups(), g.ID), d.clock())
		switch {
		case len(refused) == 0:
			dev.Affiliations = granted
		case refused[0].rule == ruleN2:
			return tooManyAffiliations.because(user, refused[0])
		default:
			return notAffiliated.because(user, refused[0])
		}
	}
	d.save()
	return nil
}
