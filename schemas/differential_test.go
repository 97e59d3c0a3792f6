package schemas

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/test/testenv"
	"mcxd/internal/xml/xmltree"
)

var mutations = flag.Int("mutations", 250, "random mutations of each seed document")

// referenceFiles are in an order in which each one's imports are loaded already.
var referenceFiles = []string{
	"xml", "common-policy", "resource-lists", "xdm_rsrclst_uriusage-v1_0", "xdm_commonPolicy-v1_0", "xdm_extensions-v1_0",
	"poc_listService-v1_0", "mcptt-group-info", "mcptt-gmop", "ue-init-config", "mcptt-user-profile",
	"mcvideo-user-profile", "mcdata-user-profile", "rel13-mcptt-ue-config", "rel13-mcptt-service-config",
}

// reference is the standards' own schemas, as one set like ours.
type reference struct {
	driver string
	global map[xmltree.Name]bool // has every element's name
}

func loadReference(t *testing.T) reference {
	r := reference{global: map[xmltree.Name]bool{}}
	var paths []string
	for _, file := range referenceFiles {
		path := testenv.Shared(t, "reference/xsd/xcap/"+file+".xsd")
		root := parseFile(t, path).Root
		space := root.Get("targetNamespace")
		paths = append(paths, path)
		for _, e := range descendants(root) {
			if name := (xmltree.Name{Space: space, Local: e.Get("name")}); e.Name.Local == "element" && name.Local != "" {
				r.global[name] = r.global[name] || e.Parent == root
			}
		}
	}
	r.driver = writeDriver(t, paths)
	return r
}

// writeDriver returns the path of a schema that imports the others.
func writeDriver(t *testing.T, paths []string) string {
	path, driver := filepath.Join(t.TempDir(), "all.xsd"), `<schema xmlns="http://www.w3.org/2001/XMLSchema">`
	for _, imported := range paths {
		driver += fmt.Sprintf(`<import namespace=%q schemaLocation=%q/>`,
			parseFile(t, imported).Root.Get("targetNamespace"), imported)
	}
	if err := os.WriteFile(path, []byte(driver+"</schema>"), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestOurSchemasWorkInXmllint(t *testing.T) {
	paths, _ := filepath.Glob(filepath.Join(testenv.Root(), "schemas", "*.xsd"))
	sources := []string{group("<list><entry/></list>")}
	for _, seed := range seeds(t) {
		sources = append(sources, seed.Source)
	}
	for i, complaints := range testenv.XMLLint(t, sources, "--schema", writeDriver(t, paths)) {
		if (complaints != nil) != (i == 0) {
			t.Errorf("%.200s\nxmllint says: %q", sources[i], complaints)
		}
	}
}

func TestEveryStandardNameIsKnownAndSeeded(t *testing.T) {
	seeded := map[xmltree.Name]bool{}
	for _, seed := range seeds(t) {
		for _, e := range descendants(seed.Root) {
			seeded[e.Name] = true
		}
	}
	// No document can hold an abstract element, or those of a type that nothing has.
	unusable := strings.Fields("uriusage DN-AAA-Server Pap-parameters Chap-parameters user-name password")
	for name := range loadReference(t).global {
		if !compiled().Declares(name) {
			t.Errorf("our schemas lack %v", name)
		}
		// The sweep adds anyExt everywhere.
		if !seeded[name] && name.Local != "anyExt" && !slices.Contains(unusable, name.Local) {
			t.Errorf("no seed has %v", name)
		}
	}
}

// difference is a way in which our verdict is meant to differ from xmllint's.
type difference struct {
	name string
	// complaint matches what xmllint says of a document that we accept.
	complaint *regexp.Regexp
}

var differences = []difference{
	// XML Schema part 2, 4.3.6 collapses white space before it reads any value
	// but a string. libxml2 leaves that out for some types.
	{
		"white space round a typed value",
		regexp.MustCompile(`'(\s[^']*|[^']*\s)' is not a valid value of the atomic type '(xs:unsigned|xs:duration|` +
			`xs:dateTime|.*(priority|priorityhierarchy|startendtime)Type)`),
	},
	// RFC 2732, which XML Schema cites, allows the brackets of sip:a@[::1].
	// libxml2 reads by RFC 3986, which would shut out SIP over IPv6.
	{
		"IPv6 address in a SIP URI",
		regexp.MustCompile(`'sip:[^']*\[::1\]' is not a valid value of the atomic type 'xs:anyURI'`),
	},
	// We read names by the fifth edition of XML 1.0, which lets one start with a
	// digit of another script. libxml2 checks an ID by the fourth.
	{"ID by the fifth edition", regexp.MustCompile(`'٣' is not a valid value of the atomic type 'xs:ID'`)},
	// Our types have names of their own, so a standard's type name cannot be
	// looked up. The element is checked against its declared type instead.
	{
		"xsi:type names a standard's type",
		regexp.MustCompile(`(QName value|type definition) '\{urn:(3gpp|oma|ietf)[^']*', ?specified by xsi:type|` +
			`QName value '\{urn:(3gpp|oma|ietf)[^']*' of the xsi:type|The type definition is absent`),
	},
}

// leakyWildcard matches our error where libxml2 is wrong to accept: in these
// content models it lets a repeated wildcard lead back to an earlier place.
var leakyWildcard = regexp.MustCompile(`not allowed here; ` +
	`expected an element of a namespace other than \S+ or the end of ` +
	`<(oxe:qoe|oxe:required-participants-list|E(nter|xit)SpecificArea|EmergencyCall|MC\w+GroupInitiation|` +
	`IPInformationListEntry)>$`)

// knownDifference returns the name of a deliberate difference if every error of xmllint is
// explained by one, and otherwise "".
func knownDifference(complaints []string) (name string) {
	for _, complaint := range complaints {
		i := slices.IndexFunc(differences, func(d difference) bool { return d.complaint.MatchString(complaint) })
		if i < 0 {
			return ""
		}
		name = differences[i].name
	}
	return name
}

// pieces cuts a seed into documents, one for each global element, because a
// change is judged as well, and much sooner, in the smallest that holds it.
func (r reference) pieces(t *testing.T, seed *xmltree.Document) []*xmltree.Document {
	var docs []*xmltree.Document
	for _, e := range descendants(seed.Root) {
		if r.isRoot(e) {
			docs = append(docs, parse(t, editor{seed.Source, e}.standalone(seed.Root)))
		}
	}
	return docs
}

// isRoot leaves out a local element that shares its name with a global one.
func (r reference) isRoot(e *xmltree.Element) bool {
	return r.global[e.Name] && (e.Parent == nil || e.Parent.Name.Space != e.Name.Space || e.Parent.Name.Local == "anyExt")
}

// sweep changes each element of a piece, once for each place that it has.
func (r reference) sweep(piece *xmltree.Document, e *xmltree.Element, done map[string]bool) []string {
	place := e.Name.Local
	if e.Parent != nil {
		place = e.Parent.Name.Local + "/" + place
	}
	var changed []string
	if !done[place] {
		done[place], changed = true, editor{piece.Source, e}.sweep()
	}
	for _, child := range e.Children {
		if !r.isRoot(child) {
			changed = append(changed, r.sweep(piece, child, done)...)
		}
	}
	return changed
}

func (r reference) mutants(t *testing.T, seed *xmltree.Document) []*xmltree.Document {
	pieces := r.pieces(t, seed)
	docs, done := slices.Clone(pieces), map[string]bool{}
	for _, piece := range pieces {
		for _, source := range r.sweep(piece, piece.Root, done) {
			docs = append(docs, parse(t, source))
		}
	}
	random := rand.New(rand.NewPCG(1, uint64(len(seed.Source))))
	for want := len(docs) + *mutations; len(docs) < want; {
		from := pick(random, []*xmltree.Document{seed, pick(random, pieces)})
		if doc, err := xmltree.Parse(mutate(random, from)); err == nil {
			docs = append(docs, doc)
		}
	}
	return docs
}

func TestVerdictsMatchXmllint(t *testing.T) {
	r := loadReference(t)
	for name, seed := range seeds(t) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			docs := r.mutants(t, seed)
			var sources []string
			for _, doc := range docs {
				sources = append(sources, doc.Source)
			}
			counts := map[string]int{}
			for i, complaints := range testenv.XMLLint(t, sources, "--schema", r.driver) {
				err := Validate(docs[i])
				switch {
				case err == nil && complaints == nil:
					counts["valid"]++
				case err != nil && complaints != nil:
					counts["invalid"]++
				case err == nil && knownDifference(complaints) != "":
					counts[knownDifference(complaints)]++
				case err != nil && leakyWildcard.MatchString(err.Error()):
					counts["libxml2 goes back after a wildcard"]++
				default:
					t.Errorf("we say: %v\nxmllint says: %q\nof: %s", err, complaints, excerpt(seed.Source, sources[i]))
				}
			}
			t.Log(counts)
			if least := len(docs) / 20; counts["valid"] < least || counts["invalid"] < least {
				t.Errorf("too few of one verdict to prove anything: %v", counts)
			}
		})
	}
}

// excerpt returns the first lines of a mutant that its seed does not have.
func excerpt(seed, mutant string) string {
	var changed []string
	for line := range strings.Lines(mutant) {
		if line = strings.TrimSpace(line); !strings.Contains(seed, line) {
			changed = append(changed, line)
		}
	}
	return fmt.Sprintf("%.600s", strings.Join(changed, "\n"))
}
