package document

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// rule reads a rule of a group (RFC 4745, with the conditions of OMA XDM).
func (r *groupReader) rule(e *xmltree.Element) policy.Rule {
	rule := policy.Rule{Grants: grants(e.Child(commonPolicyNS, "actions"))}
	var subject *xmltree.Element
	for _, condition := range children(e.Child(commonPolicyNS, "conditions")) {
		if namesUsers(condition) {
			if subject != nil {
				r.refuse(condition, PhraseComplexRule, "the rule %q has both <%s> and <%s>; give each a rule of its own",
					e.Get("id"), subject.Name.Local, condition.Name.Local)
			}
			subject = condition
		}
		for svc, canHold := range r.condition(condition, &rule) {
			if !canHold {
				rule.Grants[svc] = 0
			}
		}
	}
	return rule
}

func grants(actions *xmltree.Element) (granted [service.Count]policy.Action) {
	for e := range extended(actions) {
		for _, known := range actionElements {
			if !e.Is(known.space, known.local) || !boolean(e, false) {
				continue
			}
			for svc, applies := range known.services {
				if applies {
					granted[svc] |= known.action
				}
			}
		}
	}
	return granted
}

func namesUsers(condition *xmltree.Element) bool {
	return condition.Is(commonPolicyNS, "identity") || condition.Is(ListServiceNS, "is-list-member") ||
		condition.Is(omaPolicyNS, "external-list") || condition.Is(omaPolicyNS, "other-identity") ||
		condition.Is(omaPolicyNS, "anonymous-request")
}

// condition adds a condition to the rule, and returns the services in which it can hold.
func (r *groupReader) condition(e *xmltree.Element, rule *policy.Rule) serviceSet {
	switch {
	case e.Is(commonPolicyNS, "identity"):
		rule.Identities = append(rule.Identities, r.identity(e))
	case e.Is(commonPolicyNS, "validity"):
		rule.Validities = append(rule.Validities, validity(e))
	case e.Is(ListServiceNS, "is-list-member"):
		rule.ListMember = true
	case e.Is(omaPolicyNS, "other-identity"):
		rule.OtherIdentity = true
	case e.Is(omaPolicyNS, "external-list"):
		rule.ExternalList = true
		for _, entry := range e.All(omaPolicyNS, "entry") {
			r.externalList(entry, entry.Get("anc"))
		}
	case e.Is(omaExtensionsNS, "service-list"):
		return listedServices(e, "all-services-except", serviceOfEnabler)
	case e.Is(omaExtensionsNS, "media-list"):
		return listedServices(e, "all-media-except", serviceOfMedia)
	default:
		// No request is anonymous, nobody has a sphere, and an unknown
		// condition is false (RFC 4745 7).
		return serviceSet{}
	}
	return allServices
}

// listedServices evaluates a list of items, or of exceptions, for each service.
// An exception that we do not know might mean any service, so the condition then holds for none.
func listedServices(
	list *xmltree.Element, allExcept string, serviceOf func(*xmltree.Element) (service.ID, bool),
) (set serviceSet) {
	exceptions := list.Child(omaExtensionsNS, allExcept)
	if exceptions != nil {
		list, set = exceptions, allServices
	}
	for _, item := range list.Children {
		if svc, known := serviceOf(item); known {
			set[svc] = exceptions == nil
		} else if exceptions != nil {
			return serviceSet{}
		}
	}
	return set
}

func serviceOfEnabler(e *xmltree.Element) (service.ID, bool) {
	svc, ok := service.ByICSI(e.Get("enabler"))
	return svc, ok && e.Is(omaExtensionsNS, "service")
}

func serviceOfMedia(e *xmltree.Element) (service.ID, bool) {
	for _, svc := range service.All {
		if e.Is(GroupInfoNS, groupNames[svc].media) {
			return svc, true
		}
	}
	return 0, false
}

// identity leaves out a one or a many that has an extension, which might narrow it.
func (r *reader) identity(e *xmltree.Element) policy.Identity {
	var identity policy.Identity
	for _, one := range e.All(commonPolicyNS, "one") {
		if user, ok := r.ruleUser(one); ok && len(one.Children) == 0 {
			add(&identity.One, user)
		}
	}
	for _, m := range e.All(commonPolicyNS, "many") {
		many, exceptions := policy.Many{Domain: domain(m)}, m.All(commonPolicyNS, "except")
		for _, except := range exceptions {
			if name := domain(except); name != "" {
				add(&many.ExceptDomains, name)
			}
			if user, ok := r.ruleUser(except); ok {
				add(&many.ExceptUsers, user)
			}
		}
		blankDomain := many.Domain == "" && m.Attr(xmltree.Name{Local: "domain"}) != nil // not every domain, but none
		if len(exceptions) == len(m.Children) && !blankDomain {
			identity.Many = append(identity.Many, many)
		}
	}
	return identity
}

// ruleUser reads an id attribute. A URI of another scheme, such as mailto, is
// valid but names no MC user.
func (r *reader) ruleUser(e *xmltree.Element) (ident.User, bool) {
	id := e.Attr(xmltree.Name{Local: "id"})
	if id == nil {
		return "", false
	}
	scheme, _, found := strings.Cut(strings.ToLower(strings.TrimSpace(id.Value)), ":")
	if found && !slices.Contains([]string{"sip", "sips", "tel"}, scheme) {
		return "", false
	}
	uri, ok := r.uri(e, id.Value)
	return ident.User(uri), ok
}

func validity(e *xmltree.Element) policy.Validity {
	var periods policy.Validity
	for i := 0; i+1 < len(e.Children); i += 2 {
		from, fromOK := dateTime(e.Children[i].Value())
		until, untilOK := dateTime(e.Children[i+1].Value())
		if fromOK && untilOK {
			periods = append(periods, policy.Period{From: from, Until: until})
		}
	}
	return periods
}

var dateTimeForm = regexp.MustCompile(`^(-?\d{4,})-(\d\d)-(\d\d)` +
	`T(\d\d):(\d\d):(\d\d(?:\.\d+)?)(?:Z|([+-]\d\d):(\d\d))?$`)

// dateTime reads an xs:dateTime, which unlike RFC 3339 may lack a zone (taken
// as UTC), be at 24:00:00, or have a year of any length.
func dateTime(text string) (time.Time, bool) {
	m := dateTimeForm.FindStringSubmatch(text)
	if m == nil {
		return time.Time{}, false
	}
	const farYear = 99999
	year, _ := strconv.Atoi(m[1])
	seconds, _ := time.ParseDuration(m[6] + "s")
	zone, _ := time.ParseDuration(m[7] + "h" + m[8] + "m") // 0 if absent
	t := time.Date(min(max(year, -farYear), farYear), time.Month(number(m[2])), number(m[3]),
		number(m[4]), number(m[5]), 0, 0, time.UTC)
	return t.Add(seconds - zone), true
}
