package document

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"mcxd/internal/test/testenv"
	"mcxd/internal/xml/xmltree"
)

// ours lists the outermost elements of our namespace below e.
func ours(e *xmltree.Element) (found []*xmltree.Element) {
	for _, child := range e.Children {
		if child.Name.Space == ExtensionNS {
			found = append(found, child)
		} else {
			found = append(found, ours(child)...)
		}
	}
	return found
}

// The reference schemas skip our elements, so each is checked here on its own.
func TestExtensionsMatchTheirSchemaAndManual(t *testing.T) {
	const declaration = ` xmlns:mcxd="` + ExtensionNS + `"`

	manual, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", "extensions.md"))
	if err != nil {
		t.Fatal(err)
	}
	examples := strings.Join(regexp.MustCompile("(?s)```xml.*?```").FindAllString(string(manual), -1), "")
	examples = `<examples` + declaration + `>` + examples + `</examples>`
	t.Run("xmllint", func(t *testing.T) {
		xmllint, schema := testenv.Program(t, "xmllint"), filepath.Join(testenv.Root(), "schemas", "mcxd-ext.xsd")
		for _, source := range []string{examples, sample(t, "group-full.xml")} {
			for _, e := range ours(parse(t, source).Root) {
				tag := "<mcxd:" + e.Name.Local
				cmd := exec.CommandContext(t.Context(), xmllint, "--noout", "--nonet", "--schema", schema, "-")
				cmd.Stdin = strings.NewReader(strings.Replace(source[e.Start:e.End], tag, tag+declaration, 1))
				if out, err := cmd.CombinedOutput(); err != nil {
					t.Errorf("%v: %s", err, out)
				}
			}
		}
	})
	for local := range extensionPlaces {
		if !strings.Contains(examples, "<mcxd:"+local) {
			t.Errorf("the manual has no example of <%s>", local)
		}
	}
}
