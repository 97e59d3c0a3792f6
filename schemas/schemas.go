// Package schemas validates the XML documents that mcxd stores: group documents
// and their keys, GMOP bodies, resource lists, user profiles, and UE and service
// configurations.
//
// The XSD files beside this one are embedded, one for each namespace, with what
// several share in parts/. They declare the standards' element names, value types
// and order under type names of their own, and form one set: an element that
// enters by a wildcard is checked if any of them declares it. They are compiled
// at first use. All functions are safe for concurrent use.
package schemas

import (
	"embed"
	"fmt"
	"slices"
	"strings"
	"sync"

	"mcxd/internal/xml/xmltree"
	"mcxd/internal/xml/xsd"
)

//go:embed *.xsd parts/*.xsd
var files embed.FS

var compiled = sync.OnceValue(func() *xsd.Set {
	set, err := xsd.Load(files)
	if err != nil {
		panic("an embedded schema is faulty: " + err.Error())
	}
	return set
})

// findingError is a validation error or a warning, with its line.
type findingError xsd.Finding

func (r findingError) Error() string { return fmt.Sprintf("line %d: %s", r.Line, r.Message) }

// Validate checks a document against the schema that declares its root. The
// error names the line and the element of the first fault, and what was expected.
// A caller that wants one kind of document checks the root's name itself.
func Validate(doc *xmltree.Document) error {
	if fault := compiled().Validate(doc); fault != nil {
		return findingError(*fault)
	}
	return nil
}

const maxWarnings = 20

// Warnings lists up to 20 elements of a valid document that are most likely
// mistakes: unknown names in 3GPP's or mcxd's namespace, which only a wildcard
// admits, and policy that is misplaced or given twice.
func Warnings(doc *xmltree.Document) (warnings []string) {
	search := placeSearch{doc: doc, limit: maxWarnings, found: compiled().Unknown(doc, watched, maxWarnings)}
	search.inside(doc.Root, doc.Root, make([]xmltree.Name, 0, 256))
	for _, finding := range search.found {
		warnings = append(warnings, findingError(finding).Error())
	}
	return warnings
}

// partlyKnown are the namespaces whose schemas here lack names of the current
// release, so that an undeclared name may well be right.
var partlyKnown = []string{
	"urn:3gpp:mcptt:mcpttUEConfig:1.0",
	"urn:3gpp:mcvideo:mcvideoUEConfig:1.0",
	"urn:3gpp:ns:mcpttServiceConfig:1.0",
	"urn:3gpp:ns:mcvideoServiceConfig:1.0",
	"urn:3gpp:ns:mcdataServiceConfig:1.0",
	"urn:3gpp:ns:mcpttGKTP:1.0",
	"urn:3gpp:ns:mcvideoGKTP:1.0",
}

func watched(space string) bool {
	return strings.HasPrefix(space, "urn:3gpp:") && !slices.Contains(partlyKnown, space) ||
		strings.HasPrefix(space, "urn:mcxd:")
}
