// Package refuse says why the MC service server does not do something.
//
// A Reason is what a rule returns: the rule's name, the group, and a sentence for
// the log. A Warning is what the standard puts on the wire: a status code and a
// numbered text from TS 24.379 4.4. Warning.Because joins the two into a SIP refusal.
package refuse

import (
	"fmt"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/sip"
)

// Rule names a reason for a refusal or a de-affiliation, as the log and the console show it.
type Rule string

// The rules. Users' scripts match these names, so they never change.
const (
	RuleNoGroup         Rule = "group-unknown"
	RuleGroupDisabled   Rule = "group-disabled"
	RuleNoService       Rule = "group-lacks-service"
	RuleNotMember       Rule = "not-a-member"
	RuleNotAffiliated   Rule = "not-affiliated"
	RuleN2              Rule = "n2"
	RuleNoProfile       Rule = "user-unknown"
	RuleProfileDisabled Rule = "profile-disabled"
	RuleNoPosition      Rule = "position-unknown"
	RuleNotPermitted    Rule = "outside-permitted-area"
	RuleLeftArea        Rule = "outside-mandatory-area"
	RuleWrongEntity     Rule = "entity-mismatch"
	RuleNoRight         Rule = "not-authorised"
	RuleToken           Rule = "token"
	RuleClientLimit     Rule = "device-limit"
	RuleXMLProtection   Rule = "xml-protection"
	RuleNoPolicy        Rule = "policy-unavailable"

	RuleIDInUse       Rule = "id-in-use"
	RuleRegroupLimit  Rule = "regroup-limit"
	RuleRegrouped     Rule = "group-regrouped"
	RuleTemporary     Rule = "group-temporary"
	RulePreconfigured Rule = "group-preconfigured"
	RuleCrossed       Rule = "regroups-crossed"
	RuleEmergency     Rule = "group-in-emergency"
	RuleIndicators    Rule = "indicators"

	RuleNoAlias        Rule = "alias-unknown"
	RuleAliasNotListed Rule = "alias-not-listed"
	RuleAliasLimit     Rule = "alias-limit"
	RuleTakenOver      Rule = "alias-taken-over"
	RuleAliasBound     Rule = "alias-bound"
	RuleMustStay       Rule = "alias-forbids-leaving"

	RuleNoDomain           Rule = "domain-unknown"
	RuleNotInProfile       Rule = "not-in-profile"
	RulePartner            Rule = "partner"
	RulePartnerRefused     Rule = "partner-refused"
	RulePartnerUnreachable Rule = "partner-unreachable"
	RulePartnerEnded       Rule = "partner-ended"

	RuleMedia        Rule = "media"
	RuleFeatureTags  Rule = "feature-tags"
	RuleSessionType  Rule = "session-type"
	RuleN6           Rule = "n6"
	RuleParticipants Rule = "participant-limit"
	RuleRequired     Rule = "required-members"
	RuleNobody       Rule = "nobody-to-call"
	RuleNoCall       Rule = "call-unknown"
)

// Reason says why something is refused. The zero value refuses nothing.
type Reason struct {
	Group ident.Group
	Rule  Rule
	Text  string
}

// New returns a reason. group is empty if the reason concerns none.
func New(group ident.Group, rule Rule, format string, args ...any) Reason {
	return Reason{group, rule, fmt.Sprintf(format, args...)}
}

// Refused reports whether there is a reason.
func (r Reason) Refused() bool { return r.Rule != "" }

// About returns the same reason for another group.
func (r Reason) About(group ident.Group) Reason {
	r.Group = group
	return r
}

// FinalNotify returns the last notification of a subscription that may not continue.
func (r Reason) FinalNotify(body string) sip.Notification {
	last := sip.Notification{Body: body, End: sip.Rejected, Cause: r.Text}
	if r.Rule == RuleNoGroup || r.Rule == RuleNoService || r.Rule == RuleNoProfile || r.Rule == RuleNoAlias {
		last.End = sip.NoResource
	}
	return last
}

// NoSuchGroup is the reason when an ID names no group.
func NoSuchGroup(id ident.Group) Reason { return New(id, RuleNoGroup, "there is no group %s", id) }

// IsDisabled is the reason when a group is disabled.
func IsDisabled(id ident.Group) Reason { return New(id, RuleGroupDisabled, "group %s is disabled", id) }

// LacksService is the reason when a group does not have the request's service.
func LacksService(id ident.Group, svc service.ID) Reason {
	return New(id, RuleNoService, "group %s does not have the service %s", id, svc.Names().Title)
}

// DoesNotList is the reason when a user is no member of a group.
func DoesNotList(id ident.Group, user ident.User) Reason {
	return New(id, RuleNotMember, "group %s does not list %s", id, user)
}

// IsPreconfigured is the reason when a group serves only as a preconfigured group.
func IsPreconfigured(id ident.Group) Reason {
	return New(id, RulePreconfigured, "group %s is only for use as the preconfigured group of a regroup", id)
}

// IsRegrouped is the reason when a group is a constituent of a regroup.
func IsRegrouped(id, into ident.Group) Reason {
	return New(id, RuleRegrouped, "group %s is regrouped into %s", id, into)
}

// LacksRight names the element of the user profile that would allow the request.
func LacksRight(user ident.User, element string) Reason {
	return New("", RuleNoRight, "the user profile of %s does not have <%s>", user, element)
}

// LacksAction names the action of a group's rules that would allow the request.
func LacksAction(id ident.Group, user ident.User, action string) Reason {
	return New(id, RuleNoRight, "no rule of group %s gives %s the action <%s>", id, user, action)
}

// LacksOnNetworkAction is LacksAction for an on-network action, whose name depends on the service.
func LacksOnNetworkAction(id ident.Group, user ident.User, svc service.ID, action string) Reason {
	if action = "on-network-" + action; svc != service.MCPTT {
		action = svc.String() + "-" + action
	}
	return LacksAction(id, user, action)
}

// NoSuchAlias is the reason when the service configuration does not define an alias.
func NoSuchAlias(alias ident.URI, svc service.ID) Reason {
	return New("", RuleNoAlias, "the %s service configuration has no functional alias %s", svc.Names().Title, alias)
}

// AliasIsFull is the reason when an alias has as many users as it may have.
func AliasIsFull(alias ident.URI, limit int) Reason {
	return New("", RuleAliasLimit, "the functional alias %s may have %d users at once", alias, limit)
}

// PartnerNotPermitted is the reason when a group does not list a partner system.
func PartnerNotPermitted(id ident.Group, domain string) Reason {
	return New(id, RulePartner, "group %s does not permit the partner system %s", id, domain)
}

// NoPartnerUser is the reason when a user belongs to no configured partner.
func NoPartnerUser(id ident.Group, user ident.User) Reason {
	return New(id, RulePartner, "%s is no user of a partner system", user)
}
