package call

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/rules"
	"mcxd/sip"
)

// invitation is a reserved leg, with the client to which its INVITE goes.
type invitation struct {
	*leg
	to *model.Client
}

// appendInvitation reserves a leg for a client, unless it has been contacted before or a limit forbids it.
func (c *call) appendInvitation(
	all []invitation, r store.Reader, g *model.Group, user ident.User, to *model.Client,
) []invitation {
	p, profile := participant{user, to.ID}, c.db.Policy.Profile(r, c.svc, user)
	if c.hasContacted(p) || !to.Reachable() || c.full() || profile == nil || c.atCallLimit(profile, c.topic()) {
		return all
	}
	l := c.reserve(p, g)
	l.setKnownState(c.db.Emergency(r, c.svc, c.group).State)
	return append(all, invitation{l, to})
}

// send invites the client (TS 24.379 10.1.1.4.1.1, 6.3.2.2.5).
func (i invitation) send(status emergencyStatus) {
	c, mode := i.call, "Auto"
	if settings := i.to.Settings; settings != nil && settings.ManualAnswer {
		mode = "Manual"
	}
	var indicators sipbody.Info
	if status.State != policy.Normal || i.lastSent != policy.Normal {
		indicators = rules.IndicateChange(i.lastSent, status.State)
	}
	i.setKnownState(status.State)
	i.stage, i.session = invited, c.options.SIP.Invite(sip.Invitation{
		From: c.db.PSI[c.svc], To: i.to.Endpoint, Contact: c.contact(),
		Headers: slices.Concat(outbound.ServiceHeaders(c.svc), status.headers,
			[]sip.Header{{Name: "Answer-Mode", Value: mode}}),
		Parts: []sip.Part{i.info(indicators, c.originator)},
	}, i.leg)
}
