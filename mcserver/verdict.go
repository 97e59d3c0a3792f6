package mcserver

import (
	"fmt"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// rule names a reason for a refusal or a de-affiliation, as the log shows it.
type rule string

const (
	ruleNoGroup         rule = "group-unknown"
	ruleGroupDisabled   rule = "group-disabled"
	ruleNoService       rule = "group-lacks-service"
	ruleNotMember       rule = "not-a-member"
	ruleNotAffiliated   rule = "not-affiliated"
	ruleN2              rule = "n2"
	ruleNoProfile       rule = "user-unknown"
	ruleProfileDisabled rule = "profile-disabled"
	ruleNoPosition      rule = "position-unknown"
	ruleNotPermitted    rule = "outside-permitted-area"
	ruleLeftArea        rule = "outside-mandatory-area"
	ruleWrongEntity     rule = "entity-mismatch"
	ruleNoRight         rule = "not-authorised"
	ruleToken           rule = "token"
	ruleDevices         rule = "device-limit"

	ruleIDInUse       rule = "id-in-use"
	ruleRegroupLimit  rule = "regroup-limit"
	ruleRegrouped     rule = "group-regrouped"
	ruleTemporary     rule = "group-temporary"
	rulePreconfigured rule = "group-preconfigured"
	ruleEmergency     rule = "group-in-emergency"
	ruleIndicators    rule = "indicators"

	ruleNoAlias        rule = "alias-unknown"
	ruleAliasNotListed rule = "alias-not-listed"
	ruleAliasLimit     rule = "alias-limit"
	ruleTakenOver      rule = "alias-taken-over"
	ruleAliasBound     rule = "alias-bound"
	ruleMustStay       rule = "alias-forbids-leaving"
)

// verdict says why something cannot be. The zero value objects to nothing.
type verdict struct {
	group  ident.Group
	rule   rule
	reason string
}

func objection(group ident.Group, r rule, format string, args ...any) verdict {
	return verdict{group, r, fmt.Sprintf(format, args...)}
}

func (v verdict) about(group ident.Group) verdict {
	v.group = group
	return v
}

func noSuchGroup(id ident.Group) verdict {
	return objection(id, ruleNoGroup, "there is no group %s", id)
}

func isDisabled(id ident.Group) verdict {
	return objection(id, ruleGroupDisabled, "group %s is disabled", id)
}

func lacksService(id ident.Group, svc service.ID) verdict {
	return objection(id, ruleNoService, "group %s does not have the service %s", id, svc.Names().Title)
}

func doesNotList(id ident.Group, user ident.User) verdict {
	return objection(id, ruleNotMember, "group %s does not list %s", id, user)
}

func isPreconfigured(id ident.Group) verdict {
	return objection(id, rulePreconfigured, "group %s is only for use as the preconfigured group of a regroup", id)
}

func isRegrouped(id, into ident.Group) verdict {
	return objection(id, ruleRegrouped, "group %s is regrouped into %s", id, into)
}

// lacksRight names the profile element that would allow the request.
func lacksRight(user ident.User, element string) verdict {
	return objection("", ruleNoRight, "the user profile of %s does not have <%s>", user, element)
}

// lacksAction names the action of a group's rules that would allow the request.
func lacksAction(id ident.Group, user ident.User, action string) verdict {
	return objection(id, ruleNoRight, "no rule of group %s gives %s the action <%s>", id, user, action)
}

// onNetwork gives the name of an on-network action in a service.
func onNetwork(svc service.ID, action string) string {
	if svc == service.MCPTT {
		return "on-network-" + action
	}
	return svc.String() + "-on-network-" + action
}
