package schemas

import (
	"fmt"
	"slices"
	"strings"

	"mcxd/internal/xml/xmltree"
	"mcxd/internal/xml/xsd"
)

const (
	groupInfoNS    = "urn:3gpp:ns:mcpttGroupInfo:1.0"
	listServiceNS  = "urn:oma:xml:poc:list-service"
	commonPolicyNS = "urn:ietf:params:xml:ns:common-policy"
)

// place lists the parents in which a policy element has an effect. Most such elements are admitted
// by a wildcard, so no schema can express that.
type place struct {
	parents []string // by local name; nil for any
	repeats bool
}

var (
	inGroup   = &place{parents: []string{"list-service"}}
	inActions = &place{parents: []string{"actions"}}
	once      = &place{}
)

// groupPlaces has the global elements of groupInfoNS whose place is not inGroup.
var groupPlaces = func() map[string]*place {
	places := map[string]*place{}
	for where, names := range map[*place]string{
		{parents: []string{"entry"}}: `mcvideo-mcvideo-id mcdata-mcdata-id participant-type user-priority
			user-reception-priority
			on-network-required on-network-recvonly on-network-affiliation-to-group-required multi-talker-allowed
			mcvideo-on-network-required mcdata-max-data-in-single-request mcdata-max-time-in-single-request`,
		inActions: `on-network-allow-getting-member-list on-network-allow-getting-affiliation-list
			on-network-allow-conference-state
			mcvideo-on-network-allow-getting-affiliation-list mcdata-on-network-allow-getting-affiliation-list
			mcvideo-on-network-allow-conference-state allow-MCPTT-emergency-alert mcvideo-allow-emergency-alert
			mcdata-allow-emergency-alert allow-MCPTT-emergency-call mcvideo-allow-emergency-call allow-imminent-peril-call
			mcvideo-allow-imminent-peril-call mcdata-allow-transmit-data-in-this-group`,
		{parents: []string{"group-media", "media-list", "all-media-except"}}: `mcptt-speech mcvideo-video-media`,
		{parents: []string{"list-service", "on-network-regrouped"}}: `on-network-group-priority protect-media
			protect-floor-control-signalling require-multicast-floor-control-signalling`,
		{
			parents: []string{"list-service", "group-regroup-check", "group-regroup-notification"}, repeats: true,
		}: `on-network-regrouped`,
		{parents: inGroup.parents, repeats: true}: `permitted-geographic-area mandatory-geographic-area
			forbidden-deaffiliation-FAs forbidden-deaffiliation-if-last-FAs`,
	} {
		for name := range strings.FieldsSeq(names) {
			places[name] = where
		}
	}
	return places
}()

var (
	rulesetPlace = &place{
		parents: []string{"list-service", "mcptt-user-profile", "mcvideo-user-profile", "mcdata-user-profile"},
		repeats: true,
	}
	// profileSingles are values that the server reads, and that a profile's schema lets repeat.
	profileSingles = []string{
		"Status", "MaxAffiliationsN2", "MaxSimultaneousCallsN6", "user-max-simultaneous-authorizations",
	}
)

// placeOf returns nil for an element whose place is not checked.
func placeOf(name xmltree.Name) *place {
	switch space, local := name.Space, name.Local; {
	case space == groupInfoNS:
		if where := groupPlaces[local]; where != nil {
			return where
		}
		if compiled().IsGlobal(name) {
			return inGroup
		}
	case space == listServiceNS && (local == "allow-initiate-conference" || local == "join-handling"):
		return inActions
	case space == commonPolicyNS && local == "ruleset":
		return rulesetPlace
	case !strings.HasSuffix(space, ":user-profile:1.0"):
	case strings.HasPrefix(local, "allow-") && compiled().IsGlobal(name):
		return inActions
	case slices.Contains(profileSingles, local):
		return once
	}
	return nil
}

// placeSearch finds the elements of policy that are misplaced or given twice.
type placeSearch struct {
	doc   *xmltree.Document
	limit int
	found []xsd.Finding
}

// inside searches the children of e, which count as those of parent. seen has
// the names found there so far, of which there are only so many.
func (s *placeSearch) inside(e, parent *xmltree.Element, seen []xmltree.Name) []xmltree.Name {
	for _, child := range e.Children {
		switch where := placeOf(child.Name); {
		case len(s.found) >= s.limit:
			return seen
		case child.Name.Local == "anyExt" && parent.Name.Local == "actions":
			seen = s.inside(child, parent, seen)
			continue
		case where == nil:
		case where.parents != nil && !slices.Contains(where.parents, parent.Name.Local):
			s.note(child, "this name has no meaning inside <%.120s>; it belongs in <%s>", parent.Name.Local,
				strings.Join(where.parents, "> or <"))
		case where.repeats:
		case slices.Contains(seen, child.Name):
			s.note(child, "given twice in <%.120s>, so readers may differ on its value; keep one", parent.Name.Local)
		default:
			seen = append(seen, child.Name)
		}
		s.inside(child, child, seen[len(seen):])
	}
	return seen
}

func (s *placeSearch) note(e *xmltree.Element, format string, args ...any) {
	s.found = append(s.found, xsd.Finding{
		Line: s.doc.Line(e.Start), Message: "<" + e.Name.Local + ">: " + fmt.Sprintf(format, args...),
	})
}
