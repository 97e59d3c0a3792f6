package document

import (
	"cmp"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// ServiceConfigName is the name of a service configuration in the global tree.
const ServiceConfigName = "service-config.xml"

// ServiceSpec describes a service configuration.
type ServiceSpec struct {
	System         Settings
	Aliases        []AliasSpec
	GroupTimeLimit time.Duration // only MCPTT has the element
}

// AliasSpec describes a functional alias. The schemas require a limit, so a
// MaxActivations of 0 is written as the number of users.
type AliasSpec struct {
	ID             ident.URI
	Users          []ident.User
	MaxActivations int
	AllowTakeover  bool
}

// Path returns the place of the service's configuration below the XCAP root.
func (ServiceSpec) Path(svc service.ID) string {
	return ServiceConfigUsage(svc).AUID + "/global/" + ServiceConfigName
}

// ServiceConfig builds a service's default configuration.
func (s Settings) ServiceConfig(svc service.ID) string { return ServiceSpec{System: s}.XML(svc) }

// XML builds the service's configuration.
func (s ServiceSpec) XML(svc service.ID) string {
	root := ServiceConfigUsage(svc).newRoot()
	on := root.child("service-configuration-params").attr("domain", s.System.Domain).child("on-network")
	if svc == service.MCPTT {
		if s.GroupTimeLimit > 0 {
			on.child("emergency-call").child("group-time-limit").duration(s.GroupTimeLimit)
		}
		addFloorTimers(on.child("fc-timers-counters"))
	}
	on.child("signalling-protection").each("false", "confidentiality-protection", "integrity-protection")
	between := on.child("protection-between-" + svc.String() + "-servers")
	between.child("allow-signalling-protection").boolean(false)
	var anyExt node
	switch svc {
	case service.MCPTT:
		between.child("allow-floor-control-protection").boolean(false)
		addResourcePriorities(on)
		anyExt = on.child("anyExt")
	case service.MCVideo:
		between.child("allow-transmission-control-protection").boolean(false)
		addResourcePriorities(on)
		anyExt = on.child("anyExt")
	case service.MCData:
		on.child("file-availability").child("default-file-availability").number(0) // we store no files
		anyExt = on.child("anyExt")
		addResourcePriorities(anyExt)
	}
	if s.System.MaxDevices > 0 {
		anyExt.child("max-simultaneous-authorizations").number(s.System.MaxDevices)
	}
	if len(s.Aliases) > 0 {
		addAliases(anyExt.child("functional-alias-list"), svc, s.Aliases)
	}
	return root.document()
}

func addAliases(list node, svc service.ID, aliases []AliasSpec) {
	for _, alias := range aliases {
		e := list.child("functional-alias-entry")
		e.child("functional-alias").text(string(alias.ID))
		e.child("max-simultaneous-activations").number(cmp.Or(alias.MaxActivations, len(alias.Users), 1))
		e.child("allow-takeover").boolean(alias.AllowTakeover)
		addEntries(e.child(svc.String()+"-user-list"), alias.Users)
		if svc == service.MCData { // whose schema requires it
			e.child("functional-alias-priority").number(1)
		}
	}
}

// addFloorTimers writes values that the schema requires. Only a floor control server uses them, so
// they do not affect clients.
func addFloorTimers(e node) {
	e.each("PT4S", "T1-end-of-rtp-media", "T3-stop-talking-grace", "T7-floor-idle")
	e.each("PT1S", "T8-floor-revoke")
	e.each("PT4S", "T11-end-of-RTP-dual")
	e.each("PT30S", "T12-stop-talking-dual", "T15-conversation")
	e.each("PT1S", "T16-map-group-to-bearer", "T17-unmap-group-to-bearer", "T20-floor-granted")
	e.each("PT2S", "T55-connect", "T56-disconnect")
	e.each("3", "C7-floor-idle", "C17-unmap-group-to-bearer", "C20-floor-granted", "C55-connect", "C56-disconnect")
}

// addResourcePriorities uses a namespace of RFC 8101, whose levels run from 0 up to 15.
func addResourcePriorities(parent node) {
	for _, p := range []struct {
		kind  string
		level int
	}{{"emergency", 15}, {"imminent-peril", 10}, {"normal", 0}} {
		e := parent.child(p.kind + "-resource-priority")
		e.child("resource-priority-namespace").text("mcpttp")
		e.child("resource-priority-priority").number(p.level)
	}
}
