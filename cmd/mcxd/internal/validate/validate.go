// Package validate checks documents offline. It has no rules of its own: each
// document is written to a GMS that holds nothing and lives in memory.
package validate

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/rs/zerolog"

	"mcxd/gms"
	"mcxd/internal/admin"
	"mcxd/internal/config"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/schemas"
)

// Options describes the server whose checks apply.
type Options struct {
	Settings *config.Config
	// AnyDomain treats each group's own domain as the server's.
	AnyDomain bool
	// Strict makes errors of the warnings.
	Strict bool
}

// Result is what was found in one file. As the server does, it stops at the first error.
type Result struct {
	File             string
	Errors, Warnings []admin.Finding
}

// File checks a file, or stdin if its name is -. A file that cannot be read counts as an error.
func File(name string, stdin io.Reader, options Options) Result {
	result := Result{File: name}
	source, err := read(name, stdin, options.Settings.XCAP.MaxDocumentSize)
	if err == nil {
		result.Warnings, err = checkSource(source, options)
	}
	if options.Strict {
		result.Errors, result.Warnings = result.Warnings, nil
	}
	if refusal, ok := errors.AsType[*admin.Error](err); ok && len(refusal.Findings) > 0 {
		result.Errors = append(result.Errors, refusal.Findings...)
	} else if err != nil {
		result.Errors = append(result.Errors, admin.FindingOf(err.Error(), 1))
	}
	return result
}

func read(name string, in io.Reader, limit int) (string, error) {
	if name != "-" {
		file, err := os.Open(name)
		if err != nil {
			return "", err
		}
		defer file.Close()
		in = file
	}
	data, err := io.ReadAll(io.LimitReader(in, int64(limit)+1))
	return string(data), cmp.Or(err, xmltree.CheckSize(string(data), limit))
}

func checkSource(source string, options Options) ([]admin.Finding, error) {
	doc, err := xmltree.Parse(source)
	if err != nil {
		return nil, err
	}
	group := groupIn(doc.Root)
	domain := options.Settings.Domain
	if options.AnyDomain {
		domain = cmp.Or(group.Domain(), domain)
	}
	st := new(store.Memory).Open()
	defer st.Close()
	documents, err := emptyGMS(st, options.Settings, domain)
	if err != nil {
		return nil, err
	}
	by := ident.User("sip:admin@" + domain)
	if doc.Root.Name.Local == "document" {
		return checkGMOP(st, documents, by, group, doc)
	}
	write, err := checkDocument(documents, by, group, doc)
	if err != nil {
		return nil, err
	}
	elements := regroupElements(doc.Root)
	if len(elements) == 0 {
		return write.Warnings, st.Update(write.Store)
	}
	// A server serves such a document and accepts it back, but only a regroup creates it.
	plain, err := documents.CheckGroup(by, group, blanked(source, elements))
	if err != nil {
		return nil, err
	}
	return write.Warnings, st.Update(plain.Store)
}

// regroupElements returns the elements that a regroup has put in a group document. They depend on other documents.
func regroupElements(root *xmltree.Element) []*xmltree.Element {
	list := root.Child(document.ListServiceNS, "list-service")
	elements := list.All(document.GroupInfoNS, "on-network-regrouped")
	if formed := list.Child(document.GroupInfoNS, "on-network-temporary"); formed != nil && len(formed.Children) > 0 {
		elements = append(elements, formed)
	}
	return elements
}

// blanked puts spaces in place of elements, so that all else keeps its line.
func blanked(source string, elements []*xmltree.Element) string {
	text := []byte(source)
	for _, e := range elements {
		for i := e.Start; i < e.End; i++ {
			if text[i] != '\n' && text[i] != '\r' {
				text[i] = ' '
			}
		}
	}
	return string(text)
}

// groupIn returns the ID of the first list-service, or "" if there is no valid one.
func groupIn(e *xmltree.Element) (id ident.Group) {
	if e.Is(document.ListServiceNS, "list-service") {
		id, _ = ident.ParseGroup(e.Get("uri"))
		return id
	}
	for _, child := range e.Children {
		id = cmp.Or(id, groupIn(child))
	}
	return id
}

func emptyGMS(st *store.Store, c *config.Config, domain string) (admin.Documents, error) {
	server, err := gms.New(gms.Config{
		Store: st, Log: zerolog.Nop(), Strict: c.XCAP.Strict, MaxDocument: c.XCAP.MaxDocumentSize,
		RadiusUnit: c.Location.RadiusUnit, Servers: c.XCAP.Servers, KeyServers: c.XCAP.KeyServers,
		System: document.Settings{
			Domain: domain, XCAPRoot: "http://" + domain + "/xcap-root",
			PSIs: c.SIP.PSI.Services, GMS: c.SIP.PSI.GMS, CMS: c.SIP.PSI.CMS,
		},
	})
	if err != nil {
		return nil, err
	}
	return server.Admin(&admin.Catalogs{}), nil
}

// checkDocument selects the kind of document by the root's local name, so that the GMS reports a wrong namespace.
func checkDocument(
	documents admin.Documents, by ident.User, group ident.Group, doc *xmltree.Document,
) (admin.Write, error) {
	root := doc.Root
	if root.Name.Local == "group" {
		return documents.CheckGroup(by, group, doc.Source)
	}
	for _, svc := range service.All {
		if root.Name.Local == svc.String()+"-user-profile" {
			user, _ := ident.ParseUser(root.Get("XUI-URI")) // the GMS refuses a malformed one
			return documents.CheckProfile(svc, user, doc.Source)
		}
	}
	return admin.Write{}, fmt.Errorf("line %d: <%s> is not the root of a group document, a user profile or a GMOP body",
		doc.Line(root.Start), root.Name.Local)
}

// checkGMOP accepts a body that fails only because the groups that it names are not stored.
func checkGMOP(
	st *store.Store, documents admin.Documents, by ident.User, group ident.Group, doc *xmltree.Document,
) ([]admin.Finding, error) {
	warnings, err := documents.Post(by, group, doc.Source)
	if refusal, ok := errors.AsType[*admin.Error](err); ok && len(refusal.Findings) == 0 {
		line := doc.Line(doc.Root.Start)
		return admin.FindingsOf(schemas.Warnings(doc), line), checkID(st, documents, by, group, line)
	}
	return warnings, err
}

// checkID returns an error if no group can have the ID. An empty ID passes.
func checkID(st *store.Store, documents admin.Documents, by ident.User, id ident.Group, line int) error {
	if id == "" {
		return nil
	}
	write, err := documents.CheckGroup(by, id, document.NewGroup(id))
	if err == nil {
		err = st.Update(write.Store)
	}
	if refusal, ok := errors.AsType[*admin.Error](err); ok && len(refusal.Findings) > 0 {
		refusal.Findings[0].Line = line
	}
	return err
}
