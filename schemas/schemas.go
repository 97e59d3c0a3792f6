// Package schemas validates the XML documents that mcxd stores: group documents
// and their keys, GMOP bodies, resource lists, user profiles, and UE and service
// configurations.
//
// The XSD files beside this one are embedded, one for each namespace, with what
// several share in parts/. They give the standards' element names, value types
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

	"mcxd/internal/xmltree"
	"mcxd/internal/xsd"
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

// Error is the first fault of a document.
type Error struct {
	Line    int
	Message string // the element, and what was expected
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Message) }

// Validate checks a document against the schema that declares its root, and
// gives nil or an *Error. A caller that wants one kind of document checks the
// root's name itself.
func Validate(doc *xmltree.Document) error {
	if fault := compiled().Validate(doc); fault != nil {
		return (*Error)(fault)
	}
	return nil
}

// Warning is a remark on a valid document.
type Warning struct {
	Line    int
	Message string // the element, and the nearest known name
}

func (w Warning) String() string { return (*Error)(&w).Error() }

const maxWarnings = 20

// Unknown lists the first 20 elements that are valid only because a wildcard
// admits them, although their namespace is 3GPP's or mcxd's: most likely they
// are misspelt or misplaced.
func Unknown(doc *xmltree.Document) []Warning {
	var warnings []Warning
	for _, finding := range compiled().Unknown(doc, watched, maxWarnings) {
		warnings = append(warnings, Warning(finding))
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
	return strings.HasPrefix(space, "urn:3gpp:") && !slices.Contains(partlyKnown, space) || strings.HasPrefix(space, "urn:mcxd:")
}
