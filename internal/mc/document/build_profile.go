package document

import (
	"cmp"
	"fmt"

	"github.com/beevik/etree"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// ProfileSpec describes a user profile: its policy, and the values that only clients read.
// An Index of 0 is written as 1. Organization defaults to the user's domain: some
// clients stall without one.
type ProfileSpec struct {
	policy.Profile
	Name, ParticipantType string
	// Servers is needed only for the Groups of an MCData profile.
	Servers Settings
}

func (s ProfileSpec) index() int { return cmp.Or(s.Index, 1) }

// Path returns the place of the service's profile below the XCAP root.
func (s ProfileSpec) Path(svc service.ID) string {
	return usersPath(svc.Names().ProfileAUID, string(s.User), ProfileName(svc, s.index()))
}

// ProfileName is the customary name of a profile's document.
func ProfileName(svc service.ID, index int) string {
	return fmt.Sprintf("%s-%d.xml", profileRoot(svc), index)
}

// XML builds the service's profile. A right for which the service has no
// element is left out.
func (s ProfileSpec) XML(svc service.ID) string {
	root := newRoot(svc.Names().ProfileNS, profileRoot(svc)).
		attr("XUI-URI", string(s.User)).attr("user-profile-index", fmt.Sprint(s.index()))
	if s.Name != "" {
		root.child("Name").text(s.Name)
	}
	root.child("Status").boolean(!s.Disabled)
	if s.Preselected {
		root.child("Pre-selected-indication")
	}
	s.addCommon(root.child("Common").index(1), svc)
	s.addOnNetwork(root.child("OnNetwork").index(1), svc)
	rule := root.childIn(commonPolicyNS, "ruleset").childIn(commonPolicyNS, "rule").attr("id", "rights")
	s.addRights(rule.childIn(commonPolicyNS, "actions"), svc, policy.AllRights)
	return root.document()
}

func (s ProfileSpec) addCommon(common node, svc service.ID) {
	if s.Name != "" {
		common.child("UserAlias").child("alias-entry").index(1).text(s.Name)
	}
	common.entry(svc.Names().Title+"UserID", 1, string(s.User))
	if s.ParticipantType != "" {
		common.child("ParticipantType").text(s.ParticipantType)
	}
	common.child("MissionCriticalOrganization").text(cmp.Or(s.Organization, s.User.Domain(), string(s.User)))
	if s.MaxCalls > 0 || cmp.Or(s.AlertGroup, s.EmergencyGroup, s.PerilGroup) != "" {
		if svc == service.MCData {
			common = common.child("anyExt")
		}
		s.addGroupCall(common.child(svc.Names().Title+"-group-call"), svc)
	}
}

func (s ProfileSpec) addGroupCall(call node, svc service.ID) {
	dedicate := func(parent node, group ident.Group) {
		parent.entry("entry", 1, string(group)).attr("entry-info", dedicatedGroup)
	}
	initiation := svc.Names().Title + "GroupInitiation"
	if s.MaxCalls > 0 {
		call.child("MaxSimultaneousCallsN6").number(s.MaxCalls)
	}
	if s.EmergencyGroup != "" {
		emergency := call.child("EmergencyCall")
		dedicate(emergency.child(initiation), s.EmergencyGroup)
		if svc == service.MCData { // whose schema requires a private recipient too
			recipient := emergency.child("MCDataPrivateRecipient")
			recipient.entry("entry", 1, string(s.User)).attr("entry-info", "LocallyDetermined")
			recipient.child("ProSeUserID-entry").child("User-Info-ID").text("000000000000")
		}
	}
	if s.PerilGroup != "" {
		dedicate(call.child("ImminentPerilCall").child(initiation), s.PerilGroup)
	}
	if s.AlertGroup != "" {
		dedicate(call.child("EmergencyAlert"), s.AlertGroup)
	}
}

func (s ProfileSpec) addOnNetwork(e node, svc service.ID) {
	groups := make([]*policy.Group, len(s.Groups))
	for i, id := range s.Groups {
		groups[i] = &policy.Group{ID: id}
	}
	index := 0
	addGroupInfo(e, svc, groups, 1, s.Servers, func() int { index++; return index })
	if s.N2 > 0 || s.ZeroN2 {
		e.child("MaxAffiliationsN2").number(s.N2)
	}
	if len(s.Implicit) > 0 {
		addEntries(e.child("ImplicitAffiliations").index(1), s.Implicit)
	}
	if s.MaxDevices == 0 && len(s.Aliases) == 0 {
		return
	}
	anyExt := e.child("anyExt")
	if len(s.Aliases) > 0 {
		addEntries(anyExt.child("FunctionalAliasList").index(1), s.Aliases)
	}
	if s.MaxDevices > 0 {
		anyExt.child("user-max-simultaneous-authorizations").number(s.MaxDevices)
	}
}

// addRights writes an element for each of the rights, even one that is false, so that an XCAP
// element PUT can grant it.
func (s ProfileSpec) addRights(actions node, svc service.ID, rights policy.Right) {
	for _, where := range []place{inActions, inAnyExt} {
		for _, known := range rightElements {
			if known.places[svc] != where || rights&known.right == 0 {
				continue
			}
			if where == inAnyExt && actions.Tag != "anyExt" {
				actions = actions.child("anyExt")
			}
			actions.childIn(known.name(svc).Space, known.local).boolean(s.Has(known.right))
		}
	}
}

// entry adds an element of the profiles' EntryType.
func (n node) entry(local string, index int, uri string) node {
	e := n.child(local).index(index)
	e.child("uri-entry").text(uri)
	return e
}

func addEntries[ID ~string](list node, ids []ID) {
	for i, id := range ids {
		list.entry("entry", i+1, string(id))
	}
}

// addGroupInfo lists groups in an OnNetwork element. For each group it returns the outermost
// element that belongs to that group alone.
func addGroupInfo(
	onNetwork node, svc service.ID, groups []*policy.Group, listIndex int, servers Settings, nextIndex func() int,
) (own []*etree.Element) {
	outer, inner := groupSteps(svc)
	var info node
	for i, group := range groups {
		switch {
		case svc != service.MCPTT:
			info = onNetwork.child(outer)
		case i == 0:
			info = onNetwork.child(outer).index(listIndex)
		}
		entry := info.entry(inner, nextIndex(), string(group.ID))
		if svc == service.MCPTT {
			own = append(own, entry.Element)
		} else {
			own = append(own, info.Element)
		}
		if group.Name != "" {
			entry.child("display-name").text(group.Name)
		}
		if svc == service.MCData { // whose schema requires all of these
			info.entry("GMS-App-Serv-Id", 1, orNone(string(servers.GMS)))
			info.entry("IdMS-Token-Endpoint", 1, orNone(servers.TokenEndpoint))
			info.entry("GroupKMSURI", 1, orNone(servers.KMS))
			info.child("RelativePresentationPriority").number(0)
		}
	}
	return own
}
