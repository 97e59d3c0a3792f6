package node

import (
	"cmp"
	"net/url"

	"mcxd/gms"
	"mcxd/internal/config"
	"mcxd/internal/mc/document"
)

func (n *Node) startGMS() (err error) {
	c := n.config
	if c.Role == config.RoleMCServer {
		return nil
	}
	n.gms, err = gms.New(gms.Config{
		Store: n.store, Peers: n.peers, Accounts: n.accounts, Nonces: n.nonces, Verifier: n.verifier, Log: n.log,
		Trust: c.Trust, RequireToken: c.Tokens.Required,
		Servers: c.XCAP.Servers, KeyServers: c.XCAP.KeyServers,
		Strict: c.XCAP.Strict, MaxDocument: c.XCAP.MaxDocumentSize, RadiusUnit: c.Location.RadiusUnit,
		RegroupInEmergency: c.Regroup.AllowInEmergency, Digest: n.xcapDigest(), SecureRoot: n.secureRoot(),
		System: document.Settings{
			Domain: c.Domain, XCAPRoot: n.xcapRoot(), PSIs: c.SIP.PSI.Services, GMS: c.SIP.PSI.GMS, CMS: c.SIP.PSI.CMS,
			AuthEndpoint:  cmp.Or(urlText(c.XCAP.AuthEndpoint), n.loginURL("/oidc/authorize")),
			TokenEndpoint: cmp.Or(urlText(c.XCAP.TokenEndpoint), n.loginURL("/oidc/token")),
			KMS:           urlText(c.XCAP.KMS), MaxDevices: c.Affiliation.MaxDevices,
		},
	})
	if err != nil {
		return err
	}
	n.onStart(n.gms.Start)
	n.onClose(func() error {
		n.gms.Close()
		return nil
	})
	n.routes.mount(gms.XCAPPath, n.gms.XCAP())
	n.gms.ServeSubscriptions(n.sip)
	if c.Demo {
		return n.gms.SeedDemo()
	}
	return nil
}

// secureRoot is the XCAP root of the HTTPS listener, unless one is advertised for all.
func (n *Node) secureRoot() string {
	if n.config.HTTP.Advertise != nil || !n.listening.HTTPTLS.IsValid() {
		return ""
	}
	return xcapURL("https", dialable(n.listening.HTTPTLS))
}

func urlText(u *url.URL) string {
	if u == nil {
		return ""
	}
	return u.String()
}
