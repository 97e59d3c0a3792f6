package outbound

import (
	"strings"

	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/sip"
)

// InfoPart returns an info body as a part of a SIP message.
func InfoPart(info sipbody.Info) sip.Part {
	return sip.Part{Type: info.Service.Names().InfoType, Body: info.Render()}
}

// ServiceHeaders returns the headers that route a request to a client or a server of the service.
func ServiceHeaders(svc service.ID) []sip.Header {
	names := svc.Names()
	return []sip.Header{
		{Name: "P-Asserted-Service", Value: names.ICSI},
		{Name: "Accept-Contact", Value: "*;" + names.FeatureTag + ";require;explicit"},
		{Name: "Accept-Contact", Value: "*;" + ICSITag(svc) + ";require;explicit"},
	}
}

// ICSITag returns the feature tag that holds a service's ICSI.
func ICSITag(svc service.ID) string {
	return `+g.3gpp.icsi-ref="` + strings.ReplaceAll(svc.Names().ICSI, ":", "%3A") + `"`
}

// RegroupPart returns a regroup body as a part of a SIP message.
func RegroupPart(svc service.ID, body *sipbody.Regroup) sip.Part {
	return sip.Part{Type: svc.Names().RegroupType, Body: body.Render(svc)}
}
