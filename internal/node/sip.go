package node

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"strconv"

	"mcxd/internal/mc/sipbody"
	"mcxd/sip"
)

// listenSIP only binds the ports, so that later steps can add their handlers.
func (n *Node) listenSIP() (err error) {
	settings, limits := n.config.SIP, n.config.Limits
	server := sip.Config{
		Domain: n.config.Domain, Listen: settings.Listen.String(), Advertise: settings.Advertise.Host,
		Trusted: n.config.Trust,
		Own:     append(slices.Clone(settings.PSI.Services[:]), settings.PSI.GMS, settings.PSI.CMS),
		Peers:   n.peers, Self: n.self(),
		Passwords: settings.Passwords, RegEvent: settings.RegEvent, MaxRegistration: settings.MaxRegistration,
		MaxConnections: settings.MaxConnections, MaxMessageSize: settings.MaxMessageSize,
		MaxConnectionsPerAddress: limits.ConnectionsPerAddress, Files: n.files, IdleTimeout: limits.SIPIdleTimeout,
		MaxQueueDelay: limits.QueueDelay, Emergency: sipbody.LooksLikeEmergency,
		Accept: acceptedBodies(), Trying: settings.Trying,
		MaxSubscriptions: settings.MaxSubscriptionsPerUser,
		Log:              n.log, Mesh: n.bus, Nonces: n.nonces, Observer: n.sipObserver(),
	}
	if port := settings.Advertise.Port; port != 0 {
		server.Advertise += ":" + strconv.Itoa(int(port))
	}
	if settings.TLS.Listen.IsValid() {
		server.ListenTLS = settings.TLS.Listen.String()
	}
	for _, algorithm := range settings.DigestAlgorithms {
		server.DigestAlgorithms = append(server.DigestAlgorithms, string(algorithm))
	}
	server.ServerTLS, server.ClientTLS = n.sipTLS.server(tls.RequireAndVerifyClientCert), n.sipTLS.client()
	if n.sip, err = sip.Listen(server, n.store); err != nil {
		return n.explainSIP(err)
	}
	n.listening.SIP, n.listening.SIPTLS = n.sip.Addrs()
	n.certificates.onReload(func() { n.sip.SetClientTLS(n.sipTLS.client()) })
	n.onDrain(func(context.Context) error { return n.sip.Close() })
	n.onClose(n.sip.Close)
	return nil
}

func (n *Node) explainSIP(err error) error {
	failed, ok := errors.AsType[*net.OpError](err)
	switch settings := n.config.SIP; {
	case !ok:
		return err
	case failed.Addr != nil && failed.Addr.String() == settings.TLS.Listen.String():
		return listenError("sip.tls.listen", settings.TLS.Listen, err)
	default:
		return listenError("--sip", settings.Listen, err)
	}
}

func (n *Node) serveSIP() error {
	n.sip.Start()
	return nil
}
