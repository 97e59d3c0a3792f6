package node

import (
	"mcxd/internal/config"
	"mcxd/internal/mc/policy"
	"mcxd/internal/media"
	"mcxd/internal/observe/identities"
	"mcxd/mcserver"
)

// startMCServer connects the GMS and the MC service server, by direct calls if both are in this process.
func (n *Node) startMCServer() error {
	defer n.relateIdentities()
	switch n.config.Role {
	case config.RoleGMS:
		n.startStandaloneGMS()
	case config.RoleMCServer:
		return n.startStandaloneMCServer()
	default:
		if err := n.newMCServer(n.gms); err != nil {
			return err
		}
		n.gms.Follow(n.mcserver)
		n.gms.FollowStatus(n.mcserver)
		n.gms.UseBindings(n.mcserver.Bindings())
	}
	return nil
}

// relateIdentities lets the refusals and the trace be searched by any identity of a user.
func (n *Node) relateIdentities() {
	sources := identities.Config{Domain: n.config.Domain, Store: n.store, Associated: n.sip.Associated}
	if n.mcserver != nil {
		sources.Bindings = n.mcserver.Bindings()
	}
	others := identities.New(sources).Others
	if refusalsOf(n.log).OtherIdentities = others; n.trace != nil {
		n.trace.OtherIdentities = others
	}
}

func (n *Node) newMCServer(source policy.Source) error {
	c := n.config
	server, err := mcserver.New(mcserver.Config{
		PSI: c.SIP.PSI.Services, RequireToken: c.Tokens.Required, MaxDevices: c.Affiliation.MaxDevices,
		ReportInterval: c.Location.ReportInterval, AllowUnknownPosition: c.Location.AllowUnknownPosition,
		RadiusUnit:         c.Location.RadiusUnit,
		RegroupInEmergency: c.Regroup.AllowInEmergency, AffiliateRegroupedUsers: c.Regroup.AffiliateUsers,
		Media: media.Config{
			Listen: c.SIP.Listen.Addr(), Advertise: c.Media.Advertise,
			FirstPort: c.Media.Ports.First, LastPort: c.Media.Ports.Last,
		},
		Store: n.store, SIP: n.sip, Policy: source, Tokens: n.verifier, Peers: n.peers, Log: n.log,
	})
	if err != nil {
		return err
	}
	n.mcserver = server
	n.onStart(server.Start)
	n.onClose(func() error {
		server.Close()
		return nil
	})
	return nil
}
