package flow

import (
	"cmp"
	"slices"
	"strings"

	"mcxd/internal/conformance/httpua"
	"mcxd/internal/conformance/ua"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// The admin's steps. Each changes only what it names, and stores the whole document.
var documentSteps = []kind{
	on(`user (.+)`, (*run).putUsers),
	on(`group (.+)`, (*run).putGroups),
	on(`delete user (\S+)`, func(r *run, m []string) {
		key := profileKey{m[0], r.serviceID(r.service)}
		r.admin().Delete(r.profile(key).Path(key.service))
		delete(r.profiles, key)
	}),
	on(`delete group (\S+)`, func(r *run, m []string) {
		r.admin().Delete(document.GroupAUID + "/global/byGroupID/" + uri(m[0]))
	}),
}

type profileKey struct {
	name    string
	service service.ID
}

// group is a group's document, with its areas as the script names them.
type group struct {
	document.GroupSpec
	permitted, mandatory []string
	designations         []string
	watchers, allowed    document.RuleSpec
}

var rights = map[string]policy.Right{
	"read": policy.ReadOthersAffiliations, "affiliate": policy.AffiliateOthers,
	"recommend": policy.RecommendAffiliation, "regroup": policy.Regroup, "create": policy.CreateGroups,
	"alert": policy.RaiseEmergencyAlert, "cancel-alert": policy.CancelEmergencyAlert,
	"emergency": policy.MakeEmergencyCall, "cancel-emergency": policy.CancelEmergency,
	"peril": policy.MakeImminentPerilCall, "cancel-peril": policy.CancelImminentPeril,
	"query": policy.QueryOthersAliases, "take-over": policy.TakeOverAlias, "bind": policy.BindAlias,
}

var actions = map[string]policy.Action{
	"initiate": policy.InitiateCall, "join": policy.JoinCall, "conference": policy.GetConferenceState,
	"alert": policy.EmergencyAlert, "emergency": policy.EmergencyCall, "peril": policy.ImminentPerilCall,
}

var yesNo = map[string]bool{"yes": true, "no": false}

// serviceNamed returns the run's own service for "", and the next one for "other".
func (r *run) serviceNamed(word string) ua.Service {
	if word == "other" {
		return ua.Services[(slices.Index(ua.Services, r.service)+1)%len(ua.Services)]
	}
	return cmp.Or(ua.Service(word), r.service)
}

func (r *run) serviceID(svc ua.Service) service.ID {
	id, err := service.Parse(string(svc))
	if err != nil {
		r.Fatalf("%v", err)
	}
	return id
}

func (r *run) profile(key profileKey) *document.ProfileSpec {
	if r.profiles[key] == nil {
		profile := policy.Profile{User: ident.User(uri(key.name)), Preselected: true}
		r.profiles[key] = &document.ProfileSpec{Profile: profile}
	}
	return r.profiles[key]
}

func (r *run) putUsers(m []string) {
	a := r.parse(m[0])
	svc := r.serviceID(r.serviceNamed(a.take("service")))
	for _, name := range a.words {
		p := r.profile(profileKey{name, svc})
		for key, value := range a.options {
			r.changeProfile(p, key, value)
		}
		r.admin().PutProfile(*p, svc)
	}
	clear(a.options)
}

func (r *run) changeProfile(p *document.ProfileSpec, key, value string) {
	switch key {
	case "n2":
		p.N2, p.ZeroN2 = r.number(value), value == "0"
	case "n6":
		p.MaxCalls = r.number(value)
	case "devices":
		p.MaxDevices = r.number(value)
	case "implicit":
		p.Implicit = uris[ident.Group](list(value))
	case "enabled":
		p.Disabled = !lookUp(r, "answer", yesNo, value)
	case "aliases":
		p.Aliases = uris[ident.URI](list(value))
	case "organization":
		p.Organization = value
	case "dedicated":
		id := cmp.Or(uris[ident.Group](list(value))...)
		p.AlertGroup, p.EmergencyGroup, p.PerilGroup = id, id, id
	case "rights":
		p.Rights = 0
		for _, name := range list(value) {
			p.Rights |= lookUp(r, "right", rights, name)
		}
	default:
		r.Fatalf("a user has no %q", key)
	}
}

func (r *run) group(name string) *group {
	if r.groups[name] == nil {
		r.groups[name] = &group{GroupSpec: document.GroupSpec{ID: ident.Group(uri(name)), Services: service.All[:]}}
	}
	return r.groups[name]
}

func (r *run) putGroups(m []string) {
	a := r.parse(m[0])
	for _, name := range a.words {
		g := r.group(name)
		for key, value := range a.options {
			r.changeGroup(g, key, value)
		}
		g.Rules = slices.DeleteFunc([]document.RuleSpec{g.watchers, g.allowed}, func(rule document.RuleSpec) bool {
			return rule.Actions == 0
		})
		more := r.areaXML("permitted", g.permitted) + r.areaXML("mandatory", g.mandatory)
		if g.designations != nil {
			more += `<aliases xmlns="urn:mcxd:ns:ext:1.0"><alias uri="` +
				strings.Join(g.designations, `"/><alias uri="`) + `"/></aliases>`
		}
		r.admin().Put(httpua.GroupPath(g.ID), httpua.GroupType, withChildren(g.XML(), more))
	}
	clear(a.options)
}

// withChildren adds to a group's document what a GroupSpec cannot say.
func withChildren(body, children string) string {
	const end = "</list-service>"
	return strings.Replace(body, end, children+end, 1)
}

func (r *run) changeGroup(g *group, key, value string) {
	switch key {
	case "members":
		g.Members = nil
		for _, id := range uris[ident.User](list(value)) {
			g.Members = append(g.Members, document.MemberSpec{ID: id})
		}
	case "watchers":
		if g.watchers = (document.RuleSpec{}); list(value) != nil {
			g.watchers = document.RuleSpec{Users: uris[ident.User](list(value)), Actions: policy.GetAffiliationList}
		}
	case "allow":
		g.allowed.Actions = 0
		for _, name := range list(value) {
			g.allowed.Actions |= lookUp(r, "action", actions, name)
		}
	case "protected":
		g.Settings.ProtectMedia = lookUp(r, "answer", yesNo, value)
	case "preconfigured":
		g.PreconfiguredOnly = lookUp(r, "answer", yesNo, value)
	case "subordinates":
		g.Subordinates = uris[ident.Group](list(value))
	case "aliases":
		if g.designations = nil; list(value) != nil {
			g.designations = uris[string](list(value))
		}
	case "keep":
		g.KeepAffiliated = uris[ident.URI](list(value))
	case "keep-last":
		g.KeepLastAffiliated = uris[ident.URI](list(value))
	case "services":
		own := r.serviceID(r.service)
		others := slices.DeleteFunc(slices.Clone(service.All[:]), func(id service.ID) bool { return id == own })
		choices := map[string][]service.ID{"all": service.All[:], "others": others}
		g.Services = lookUp(r, "choice of services", choices, value)
	case "enabled":
		g.Disabled = !lookUp(r, "answer", yesNo, value)
	case "permitted":
		g.permitted = list(value)
	case "mandatory":
		g.mandatory = list(value)
	default:
		r.changeCalls(g, key, value)
	}
}
