package node

import (
	"slices"

	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/sip"
)

// acceptedBodies lists the media types that each method's procedures take. BYE is not listed, since a call
// must end whatever its BYE carries.
func acceptedBodies() map[string][]string {
	var info, notices []string
	for _, svc := range service.All {
		names := svc.Names()
		info = append(info, names.InfoType)
		notices = append(notices, names.CommandType, names.LocationType, names.RegroupType)
	}
	withInfo := func(types ...string) []string { return slices.Concat(info, types) }
	const keys = "application/mikey" // it is ignored, since the server protects no signalling
	call := withInfo(sip.SDPType)
	return map[string][]string{
		"REGISTER":  withInfo("message/sip", "application/3gpp-ims+xml", keys),
		"PUBLISH":   withInfo(sipbody.PresenceType, sipbody.SettingsType, keys),
		"SUBSCRIBE": withInfo(sipbody.FilterType, sipbody.ResourceListType, keys),
		"MESSAGE":   withInfo(append(notices, sipbody.BareLocationType, sipbody.ResourceListType)...),
		"INVITE":    call, "UPDATE": call, "OPTIONS": call,
	}
}
