package schemas

import "mcxd/internal/xml/xmltree"

// Check parses a document and validates it as Validate does. The error names the
// line of the first fault. For a valid document, Check returns what Warnings does.
func Check(xml []byte) (warnings []string, err error) {
	doc, err := xmltree.Parse(string(xml))
	if err != nil {
		return nil, err
	}
	if err := Validate(doc); err != nil {
		return nil, err
	}
	return Warnings(doc), nil
}
