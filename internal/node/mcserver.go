package node

import (
	"mcxd/internal/media"
	"mcxd/mcserver"
)

// startMCServer joins the two servers by direct calls, in both directions.
func (n *node) startMCServer() error {
	c := n.config
	server, err := mcserver.New(mcserver.Config{
		PSI: c.SIP.PSI.Services, RequireToken: c.Tokens.Required, MaxDevices: c.Affiliation.MaxDevices,
		ReportInterval: c.Location.ReportInterval, AllowUnknownPosition: c.Location.AllowUnknownPosition,
		RegroupInEmergency: c.Regroup.AllowInEmergency, AffiliateRegroupedUsers: c.Regroup.AffiliateUsers,
		Media: media.Config{
			Listen: c.SIP.Listen.Addr(), Advertise: c.Media.Advertise, FirstPort: c.Media.Ports.First, LastPort: c.Media.Ports.Last,
		},
		Store: n.store, SIP: n.sip, Policy: n.gms, Tokens: n.verifier, Peers: n.peers, Log: n.log,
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
	n.gms.Follow(server)
	n.gms.FollowStatus(server)
	return nil
}
