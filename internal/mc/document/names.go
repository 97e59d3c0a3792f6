package document

import (
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// The namespaces of a group document.
const (
	ListServiceNS   = "urn:oma:xml:poc:list-service"
	GroupInfoNS     = "urn:3gpp:ns:mcpttGroupInfo:1.0"
	ExtensionNS     = "urn:mcxd:ns:ext:1.0"
	resourceListsNS = "urn:ietf:params:xml:ns:resource-lists"
	commonPolicyNS  = "urn:ietf:params:xml:ns:common-policy"
	omaPolicyNS     = "urn:oma:xml:xdm:common-policy"
	omaExtensionsNS = "urn:oma:xml:xdm:extensions"
)

// GroupAUID is the application usage of group documents.
const GroupAUID = "org.openmobilealliance.groups"

const maxPriority = 255

// groupNames holds each service's elements in GroupInfoNS. An empty name means
// that the service has no such element.
var groupNames = [service.Count]struct {
	memberID, media, priority, prearranged, protectMedia, protectControl string
}{
	service.MCPTT: {
		media: "mcptt-speech", priority: "on-network-group-priority", prearranged: "on-network-invite-members",
		protectMedia: "protect-media", protectControl: "protect-floor-control-signalling",
	},
	service.MCVideo: {
		memberID: "mcvideo-mcvideo-id", media: "mcvideo-video-media",
		priority: "mcvideo-on-network-group-priority", prearranged: "mcvideo-on-network-invite-members",
		protectMedia: "mcvideo-protect-media", protectControl: "mcvideo-protect-transmission-control",
	},
	service.MCData: {
		memberID: "mcdata-mcdata-id", priority: "mcdata-on-network-group-priority",
		protectMedia: "mcdata-protect-media", protectControl: "mcdata-protect-transmission-control",
	},
}

// callNames holds, like groupNames, the elements that configure a service's calls.
var callNames = [service.Count]struct {
	maxDuration, hangTimer, required string
	encodings                        []string
}{
	service.MCPTT: {
		maxDuration: "on-network-maximum-duration", hangTimer: "on-network-hang-timer",
		required: "on-network-required", encodings: []string{"preferred-voice-encodings"},
	},
	service.MCVideo: {
		maxDuration: "mcvideo-on-network-maximum-duration", required: "mcvideo-on-network-required",
		encodings: []string{"mcvideo-preferred-audio-encodings", "mcvideo-preferred-video-encodings"},
	},
}

// serviceSet says of each service whether something holds for it.
type serviceSet = [service.Count]bool

var (
	allServices = serviceSet{true, true, true}
	onlyMCPTT   = serviceSet{service.MCPTT: true}
	onlyMCVideo = serviceSet{service.MCVideo: true}
	onlyMCData  = serviceSet{service.MCData: true}
)

// actionElements lists the children of a group rule's cp:actions.
var actionElements = []struct {
	space, local string
	action       policy.Action
	services     serviceSet
}{
	{ListServiceNS, "allow-initiate-conference", policy.InitiateCall, allServices},
	{ListServiceNS, "join-handling", policy.JoinCall, allServices},
	{GroupInfoNS, "on-network-allow-getting-member-list", policy.GetMemberList, allServices},
	{GroupInfoNS, "allow-MCPTT-emergency-call", policy.EmergencyCall, onlyMCPTT},
	{GroupInfoNS, "allow-imminent-peril-call", policy.ImminentPerilCall, onlyMCPTT},
	{GroupInfoNS, "allow-MCPTT-emergency-alert", policy.EmergencyAlert, onlyMCPTT},
	{GroupInfoNS, "on-network-allow-getting-affiliation-list", policy.GetAffiliationList, onlyMCPTT},
	{GroupInfoNS, "on-network-allow-conference-state", policy.GetConferenceState, onlyMCPTT},
	{GroupInfoNS, "mcvideo-allow-emergency-call", policy.EmergencyCall, onlyMCVideo},
	{GroupInfoNS, "mcvideo-allow-imminent-peril-call", policy.ImminentPerilCall, onlyMCVideo},
	{GroupInfoNS, "mcvideo-allow-emergency-alert", policy.EmergencyAlert, onlyMCVideo},
	{GroupInfoNS, "mcvideo-on-network-allow-getting-affiliation-list", policy.GetAffiliationList, onlyMCVideo},
	{GroupInfoNS, "mcvideo-on-network-allow-conference-state", policy.GetConferenceState, onlyMCVideo},
	{GroupInfoNS, "mcdata-allow-transmit-data-in-this-group", policy.TransmitData, onlyMCData},
	{GroupInfoNS, "mcdata-allow-emergency-alert", policy.EmergencyAlert, onlyMCData},
	{GroupInfoNS, "mcdata-on-network-allow-getting-affiliation-list", policy.GetAffiliationList, onlyMCData},
}

// place is where a service's profile has the element of a right.
type place uint8

const (
	inActions place = iota
	inAnyExt        // of cp:actions, for a right that came after the schema's first release
	nowhere
)

// rightElement is a child of a profile rule's cp:actions.
type rightElement struct {
	local  string
	right  policy.Right
	places [service.Count]place
}

var rightElements = []rightElement{
	{local: "allow-request-affiliated-groups", right: policy.ReadOthersAffiliations},
	{local: "allow-request-to-affiliate-other-users", right: policy.AffiliateOthers},
	{local: "allow-recommend-to-affiliate-other-users", right: policy.RecommendAffiliation},
	{local: "allow-regroup", right: policy.Regroup},
	{local: "allow-create-group-broadcast-group", right: policy.CreateGroupBroadcastGroup},
	{local: "allow-create-user-broadcast-group", right: policy.CreateUserBroadcastGroup},
	{"allow-create-delete-user-alias", policy.ManageUserAliases, [...]place{inActions, nowhere, inActions}},
	{"allow-emergency-group-call", policy.MakeEmergencyCall, [...]place{inActions, inActions, inAnyExt}},
	{"allow-cancel-group-emergency", policy.CancelEmergency, [...]place{inActions, inActions, nowhere}},
	{"allow-imminent-peril-call", policy.MakeImminentPerilCall, [...]place{inActions, inActions, inAnyExt}},
	{"allow-cancel-imminent-peril", policy.CancelImminentPeril, [...]place{inActions, inActions, inAnyExt}},
	{local: "allow-activate-emergency-alert", right: policy.RaiseEmergencyAlert},
	{local: "allow-cancel-emergency-alert", right: policy.CancelEmergencyAlert},
	{"allow-query-functional-alias-other-user", policy.QueryOthersAliases, [...]place{inAnyExt, inAnyExt, inAnyExt}},
	{"allow-takeover-functional-alias-other-user", policy.TakeOverAlias, [...]place{inAnyExt, inAnyExt, inAnyExt}},
	{"allow-functional-alias-binding-with-group", policy.BindAlias, [...]place{inAnyExt, inAnyExt, inAnyExt}},
	{local: "allow-create-groups", right: policy.CreateGroups},
}

func (e rightElement) name(svc service.ID) xmltree.Name {
	if e.right == policy.CreateGroups {
		return xmltree.Name{Space: ExtensionNS, Local: e.local}
	}
	return xmltree.Name{Space: svc.Names().ProfileNS, Local: e.local}
}
