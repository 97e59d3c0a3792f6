package sipbody

import (
	"fmt"
	"slices"

	"mcxd/internal/mc/ident"
)

// ResourceListType is the media type of a list of URIs (RFC 4826).
const ResourceListType = "application/resource-lists+xml"

const resourceListNS = "urn:ietf:params:xml:ns:resource-lists"

// ReadGroupList returns the groups of a flat resource list, sorted and each once.
func ReadGroupList(body string) ([]ident.Group, error) {
	root, err := parse(body, "resource-lists", "resource-lists", resourceListNS)
	if err != nil {
		return nil, err
	}
	var groups []ident.Group
	for _, list := range root.All(resourceListNS, "list") {
		for _, entry := range list.All(resourceListNS, "entry") {
			group, err := ident.ParseGroup(entry.Get("uri"))
			if err != nil {
				return nil, fmt.Errorf("the resource-lists body: <entry>: %w", err)
			}
			groups = append(groups, group)
		}
	}
	slices.Sort(groups)
	return slices.Compact(groups), nil
}
