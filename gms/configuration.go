package gms

import (
	"slices"
	"strings"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

const serviceConfigName = document.ServiceConfigName

// configuration is a usage of TS 24.484 whose documents have a default, made
// from the settings. An admin may store another in its place.
type configuration struct {
	shelf
	svc      service.ID
	fallback xcap.Document
	// secure, if set, is the default for a reader who asks by HTTPS.
	secure *xcap.Document
	// perDevice documents are in the users tree, under any XUI and name. The
	// others are called service-config.xml, in the global tree.
	perDevice bool
	// public documents are read before the user has logged in.
	public bool
}

func (s *Server) configurationUsages() (usages []xcap.Usage[*caller]) {
	add := func(names document.Usage, body string, c configuration) {
		c.shelf, c.fallback = shelf{s, xmltree.Name{Space: names.Namespace, Local: names.Root}}, *defaultDocument(body)
		usages = append(usages, xcap.Usage[*caller]{
			AUID: names.AUID, Types: []string{names.MIME}, Namespace: names.Namespace,
			Canonical: c.canonical, Reader: &c, Writer: &c,
		})
	}
	system := s.config.System
	initial := configuration{perDevice: true, public: true}
	if secure := system; s.config.SecureRoot != "" {
		secure.XCAPRoot = s.config.SecureRoot
		initial.secure = defaultDocument(secure.InitialConfig())
	}
	add(document.InitialConfigUsage(), system.InitialConfig(), initial)
	for _, svc := range service.All {
		add(document.ServiceConfigUsage(svc), system.ServiceConfig(svc), configuration{svc: svc})
		if names, ok := document.UEConfigUsage(svc); ok {
			body, _ := system.UEConfig(svc)
			add(names, body, configuration{svc: svc, perDevice: true})
		}
	}
	return usages
}

func defaultDocument(body string) *xcap.Document {
	doc := xcap.Fixed(body)
	doc.Default = true
	return &doc
}

// canonical gives a service one configuration, which some clients ask for in a
// folder named after their organisation.
func (c *configuration) canonical(at xcap.Path) xcap.Path {
	if !c.perDevice && at.Tree == xcap.Global && (at.Name == serviceConfigName || at.Name == "") {
		at.Folder = ""
	}
	return canonicalXUI(at)
}

func (c *configuration) hasPlace(at xcap.Path) bool {
	if c.perDevice {
		return at.Tree == xcap.Users && at.Folder == ""
	}
	return at.Tree == xcap.Global && at.Name == serviceConfigName
}

// current gives the document at a path.
func (c *configuration) current(r store.Reader, who *caller, at xcap.Path) *xcap.Document {
	if doc := c.stored(r, at); doc != nil || !c.hasPlace(at) {
		return doc
	}
	if who.byTLS && c.secure != nil {
		return c.secure
	}
	return &c.fallback
}

// Read implements xcap.Reader. An XUI is a user's ID or a device's, and we do
// not know whose a device is.
func (c *configuration) Read(r store.Reader, who *caller, at xcap.Path) (*xcap.Document, error) {
	if !c.public {
		if err := who.needs(token.ConfigManagement, c.svc); err != nil {
			return nil, err
		}
		namesUser := strings.Contains(at.XUI, "@") || strings.HasPrefix(at.XUI, "tel:")
		if namesUser && !who.is(at.XUI) && !c.server.readsAll(who) {
			return nil, forbid("only its user, an admin or an MC server may read a UE configuration")
		}
	}
	doc := c.current(r, who, at)
	if doc == nil || !c.perDevice || who.is(at.XUI) || c.server.readsAll(who) {
		return doc, nil
	}
	return &xcap.Document{ETag: doc.ETag, Body: doc.Body, SecretXUI: true}, nil
}

// List implements xcap.Reader. A device's empty folder shows the default under
// the device's own name, because clients find it by subscribing to the folder.
func (c *configuration) List(r store.Reader, who *caller, collection xcap.Path) []xcap.Path {
	paths := c.shelf.List(r, who, collection)
	usual := xcap.Path{AUID: collection.AUID, Tree: xcap.Global, Name: serviceConfigName}
	if c.perDevice {
		usual = xcap.Path{AUID: collection.AUID, Tree: xcap.Users, XUI: collection.XUI, Name: collection.XUI}
	}
	if usual.Name != "" && collection.Contains(usual) && !slices.Contains(paths, usual) && (!c.perDevice || len(paths) == 0) {
		paths = append(paths, usual)
	}
	return paths
}

// Open implements xcap.Writer.
func (c *configuration) Open(r store.Reader, who *caller, at xcap.Path) (*xcap.Document, error) {
	if !who.Admin {
		return nil, forbid("only an admin may change a configuration document")
	}
	return c.current(r, who, at), nil
}

// Check implements xcap.Writer.
func (c *configuration) Check(_ *caller, at xcap.Path, doc *xmltree.Document) (xcap.Change, error) {
	switch {
	case c.hasPlace(at) && !c.perDevice:
		return c.shelveServiceConfig(at, doc)
	case c.hasPlace(at):
		return c.shelve(at, doc)
	case c.perDevice:
		return xcap.Change{}, noFolder(at, "users/XUI/NAME")
	}
	return xcap.Change{}, xcap.Conflict(xcap.ConstraintFailure, "a service configuration is at global/%s", serviceConfigName)
}
