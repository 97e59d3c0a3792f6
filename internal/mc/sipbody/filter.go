package sipbody

import (
	"regexp"
	"strings"

	"mcxd/internal/mc/service"
)

// FilterType is the media type of a subscription's filter (RFC 4661).
const FilterType = "application/simple-filter+xml"

const filterNS = "urn:ietf:params:xml:ns:simple-filter"

// Filter is what a subscriber asks for (TS 24.379 9.3.2).
//
// The standard's expressions put the PIDF prefix on names that are not in that
// namespace, so as XPath they match nothing. They are read as fixed names.
type Filter struct {
	// Tuples are the IDs of the tuples that are wanted. None means all.
	Tuples []string
	// Items are the wanted items of a group's dynamic data. None means all.
	Items Items
}

// Items is a set of the items of a group's dynamic data. The values are stored.
type Items uint8

// The items.
const (
	EmergencyItem Items = 1 << iota
	AffiliationItem
	BroadcastItem
	MediaItem
	CallItem
	RegroupItem
	AliasItem

	AllItems Items = 1<<iota - 1
)

// itemsByName holds the names of the standard's encoding, and then ours.
var itemsByName = map[string]Items{
	"tuple": AffiliationItem, "affiliation": AffiliationItem, "functionalAlias": AliasItem,
	"groupStatus": EmergencyItem, "additionalData": BroadcastItem | RegroupItem | CallItem,
	"groupBroadcastAlias": BroadcastItem, "groupRegroupAlias": RegroupItem, "groupCallOngoing": CallItem,

	"alert": EmergencyItem, "cancelled": EmergencyItem, "designation": BroadcastItem, "media": MediaItem,
	"regroup": RegroupItem, "alias-binding": AliasItem,
}

var predicate = regexp.MustCompile(`\[(?:"[^"]*"|'[^']*'|[^\]"'])*\]`)

// itemsOf returns the items that the last known step of a filter expression selects.
func itemsOf(expression string) (items Items) {
	for step := range strings.SplitSeq(predicate.ReplaceAllString(expression, ""), "/") {
		if named := itemsByName[strings.TrimSpace(step[strings.LastIndexAny(step, "@:")+1:])]; named != 0 {
			items = named
		}
	}
	return items
}

var tupleByID = regexp.MustCompile(`tuple\s*\[\s*@(?:[\w.-]+:)?id\s*=\s*(?:"([^"]*)"|'([^']*)')\s*\]`)

// ReadFilter reads a filter set.
func ReadFilter(body string) (Filter, error) {
	var f Filter
	root, err := parse(body, "filter", "filter-set", filterNS)
	if err != nil {
		return f, err
	}
	for _, filter := range root.All(filterNS, "filter") {
		if off := filter.Get("enabled"); off == "false" || off == "0" || filter.Get("remove") == "true" {
			continue
		}
		for _, include := range filter.Child(filterNS, "what").All(filterNS, "include") {
			f.Items |= itemsOf(include.Value())
			if m := tupleByID.FindStringSubmatch(include.Value()); m != nil {
				f.Tuples = append(f.Tuples, strings.Clone(strings.TrimSpace(m[1]+m[2])))
			}
		}
	}
	return f, nil
}

// includes holds the expression of each item: the standard's, or else ours.
var includes = []struct {
	item Items
	path string
}{
	{EmergencyItem, "pidf:groupStatus/@pidf:ModifiedBy"},
	{BroadcastItem, "pidf:additionalData/@pidf:groupBroadcastAlias"},
	{RegroupItem, "pidf:additionalData/@pidf:groupRegroupAlias"},
	{CallItem, "pidf:additionalData/@pidf:groupCallOngoing"},
	{AffiliationItem, `pidf:tuple/pidf:status/pidf:affiliation/@pidf:client [@pidf:status="affiliated"]`},
	{MediaItem, "mcxd:media"},
	{AliasItem, "mcxd:alias-binding"},
}

// Render writes the filter set. A tuple stands for its affiliations.
func (f Filter) Render(svc service.ID) string {
	root := newRoot("filter-set", filterNS)
	bindings, filter := root.CreateElement("ns-bindings"), root.CreateElement("filter")
	bind := func(prefix, space string) {
		e := bindings.CreateElement("ns-binding")
		e.CreateAttr("prefix", prefix)
		e.CreateAttr("urn", space)
	}
	bind("pidf", pidfNS)
	bind(svc.Names().PresencePrefix, svc.Names().PresenceNS)
	if f.Items&(MediaItem|AliasItem) != 0 {
		bind("mcxd", extensionNS)
	}
	filter.CreateAttr("id", "f1")
	what := filter.CreateElement("what")
	for _, id := range f.Tuples {
		what.CreateElement("include").SetText(`//pidf:presence/pidf:tuple[@id="` + id + `"]`)
	}
	for _, include := range includes {
		if f.Items&include.item != 0 && (include.item != AffiliationItem || len(f.Tuples) == 0) {
			what.CreateElement("include").SetText("//pidf:presence/" + include.path)
		}
	}
	return render(root)
}
