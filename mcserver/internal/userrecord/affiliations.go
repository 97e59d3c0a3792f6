package userrecord

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
)

// ReplaceAffiliations makes the groups a client's whole set, as far as the rules allow, and logs the rest.
func (e *Edit) ReplaceAffiliations(c *model.Client, wanted []ident.Group) {
	var refused []refuse.Reason
	c.Affiliations, refused = e.Policy.ReplaceAffiliations(&e.User, c, wanted, e.Now())
	e.Log("refused", c.ID, refused...)
}

// Affiliate adds groups to a client's set, as far as the rules allow.
func (e *Edit) Affiliate(c *model.Client, groups ...ident.Group) {
	e.ReplaceAffiliations(c, append(c.Groups(), groups...))
}

// AffiliateToAny affiliates a client to the first of the groups that the rules allow.
func (e *Edit) AffiliateToAny(c *model.Client, groups ...ident.Group) refuse.Reason {
	why := refuse.New("", refuse.RuleNotMember, "%s is not a member", e.Policy.User)
	for _, id := range groups {
		granted, refused := e.Policy.ReplaceAffiliations(&e.User, c, append(c.Groups(), id), e.Now())
		if len(refused) == 0 {
			c.Affiliations = granted
			return refuse.Reason{}
		}
		why = refused[0]
	}
	return why
}

// AffiliateImplicitly affiliates the sender of a request, if it is not affiliated yet, and
// saves (TS 24.379 9.2.2.2.12, 9.2.2.3.7). If the request is refused later, the
// transaction's rollback undoes the affiliation.
func (e *Edit) AffiliateImplicitly(q *request.Request, g *model.Group) error {
	c, err := e.EnsureClient(e.SenderOf(q), true)
	if err != nil {
		return err
	}
	e.SetEndpoint(c, q.Request)
	if e.UpdateRegroups(); c.Affiliation(g.ID) == nil {
		switch why := e.AffiliateToAny(c, g.GroupsToAffiliateThrough(e.Policy.User)...); why.Rule {
		case "":
		case refuse.RuleN2:
			return refuse.TooManyAffiliations.Because(e.Policy.User, why)
		default:
			return refuse.NotAffiliated.Because(e.Policy.User, why.About(g.ID))
		}
	}
	e.Save()
	return nil
}

// noteDeaffiliating marks as deaffiliating the partners' groups that a client has left.
func (e *Edit) noteDeaffiliating(c, was *model.Client) {
	if was == nil {
		return
	}
	for _, a := range was.Affiliations {
		if a.Remote != "" && a.Group != e.decided && c.Affiliation(a.Group) == nil {
			c.Deaffiliating = append(slices.Clip(c.Deaffiliating), a.Group)
		}
	}
	if len(c.Deaffiliating) > 0 {
		c.Deaffiliating = slices.DeleteFunc(slices.Clone(c.Deaffiliating), func(g ident.Group) bool {
			return g == e.decided || c.Affiliation(g) != nil
		})
	}
}

// SaveDecided is Save for the final outcome in a partner's group: no client stays deaffiliating from it.
func (e *Edit) SaveDecided(group ident.Group) {
	e.decided = group
	e.Save()
}
