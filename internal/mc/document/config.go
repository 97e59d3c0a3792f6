package document

import (
	"cmp"
	"net/url"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// Settings holds the values of this system that go into the default configuration documents (TS
// 24.484). Those documents all turn XML protection off.
type Settings struct {
	Domain   string
	XCAPRoot string // as clients reach it: http://host:8080/xcap-root
	// The PSIs of the MC service servers and of the two subscription proxies.
	PSIs     [service.Count]ident.URI
	GMS, CMS ident.URI
	// The URLs of the login and key servers, where there are any.
	AuthEndpoint, TokenEndpoint, KMS string
	// MaxDevices limits a user's simultaneous service authorisations. 0 leaves it out.
	MaxDevices int
}

// orNone fills an element that a schema requires and that we have no value for.
// Clients may refuse an empty one, and .invalid never resolves (RFC 2606).
func orNone(uri string) string { return cmp.Or(uri, "https://none.invalid/") }

// Usage names an XCAP application usage.
type Usage struct{ AUID, MIME, Namespace, Root string }

func usage(svc service.ID, kind, space, root string) Usage {
	return Usage{
		AUID:      "org.3gpp." + svc.String() + "." + kind,
		MIME:      "application/vnd.3gpp." + svc.String() + "-" + kind + "+xml",
		Namespace: space,
		Root:      root,
	}
}

// InitialConfigUsage names the UE initial configuration, which serves all services.
func InitialConfigUsage() Usage {
	return usage(service.MCPTT, "ue-init-config", "urn:3gpp:mcptt:mcpttUEinitConfig:1.0", "mcptt-UE-initial-configuration")
}

// UEConfigUsage names a service's UE configuration. ok is false for MCData,
// whose names are not confirmed.
func UEConfigUsage(svc service.ID) (u Usage, ok bool) {
	if svc == service.MCData {
		return Usage{}, false
	}
	x := svc.String()
	return usage(svc, "ue-config", "urn:3gpp:"+x+":"+x+"UEConfig:1.0", x+"-UE-configuration"), true
}

// ServiceConfigUsage names a service's configuration, whose one document is
// global/service-config.xml.
func ServiceConfigUsage(svc service.ID) Usage {
	return usage(svc, "service-config", "urn:3gpp:ns:"+svc.String()+"ServiceConfig:1.0", "service-configuration-info")
}

func (u Usage) newRoot() node { return newRoot(u.Namespace, u.Root) }

// InitialConfig builds the UE initial configuration.
func (s Settings) InitialConfig() string {
	root := InitialConfigUsage().newRoot().attr("domain", s.Domain)
	root.child("name").text(s.Domain)
	on := root.child("on-network")
	on.child("Timers").each("2", "T100", "T101", "T103", "T104", "T132") // seconds
	const testNetwork = "00101"
	on.child("HPLMN").attr("PLMN", testNetwork).child("service").
		each("default", "MCPTT-to-con-ref", "MC-common-core-to-con-ref", "MC-ID-to-con-ref")

	servers := on.child("App-Server-Info")
	servers.child("idms-auth-endpoint").text(orNone(s.AuthEndpoint))
	servers.child("idms-token-endpoint").text(orNone(s.TokenEndpoint))
	servers.child("http-proxy").text(orNone(origin(s.XCAPRoot)))
	servers.child("gms").text(string(s.GMS))
	servers.child("cms").text(string(s.CMS))
	servers.child("kms").text(orNone(s.KMS))
	servers.child("tls-tunnel-auth-method").child("mutual-authentication").boolean(false)

	on.child("GMS-URI").text(string(s.GMS))
	on.child("group-creation-XUI").text(string(s.GMS))
	on.each(s.XCAPRoot, "GMS-XCAP-root-URI", "CMS-XCAP-root-URI")
	on.each("false", "integrity-protection-enabled", "confidentiality-protection-enabled")
	anyExt := on.child("anyExt")
	for _, svc := range service.All {
		details := anyExt.child(svc.Names().Title + "-Service-Details")
		details.child("IPv6-Required").boolean(false)
		details.child("Server-URI").text(string(s.PSIs[svc]))
	}
	return root.document()
}

func origin(address string) string {
	u, err := url.Parse(address)
	if err != nil || u.Host == "" {
		return ""
	}
	return u.Scheme + "://" + u.Host
}

// UEConfig builds a service's UE configuration. ok is as for UEConfigUsage.
func (s Settings) UEConfig(svc service.ID) (body string, ok bool) {
	u, ok := UEConfigUsage(svc)
	if !ok {
		return "", false
	}
	// The schemas require a group here, but the document is the same for all users.
	const noGroup, simultaneous = "sip:none@none.invalid", "4"
	x := strings.ToUpper(svc.String()) // the schema writes MCVIDEO
	privateCall, limit := "private-call", "N"
	if svc == service.MCVideo {
		privateCall, limit = x+"-Private-Call", "Nc"
	}
	root := u.newRoot().attr("domain", s.Domain)
	common := root.child("common")
	common.child(privateCall).each(simultaneous, "Max-Simul-Call-"+limit+"10")
	groupCall := common.child(x + "-Group-Call")
	groupCall.each(simultaneous, "Max-Simul-Call-"+limit+"4", "Max-Simul-Trans-"+limit+"5")
	prioritized := groupCall.child("Prioritized-" + x + "-Group").child(x + "-Group-Priority")
	prioritized.child(x + "-Group-ID").text(noGroup)
	prioritized.child("group-priority-hierarchy").number(0)

	on := root.child("on-network")
	on.each("false", "IPv6Preferred", "Relay-Service")
	if svc == service.MCVideo { // whose schema makes these two mandatory
		relayed := on.child("Relayed-" + x + "-Group")
		relayed.child(x + "-Group-ID").text(noGroup)
		relayed.child("Relay-Service-Code").text("000000")
		root.child("anyExt")
	}
	return root.document(), true
}
