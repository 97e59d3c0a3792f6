package cms

import (
	"slices"
	"strings"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/docstore"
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
	docstore.Usage
	server     *Server
	svc        service.ID
	defaultDoc xcap.Document
	// secure, if set, is the default for a reader who asks by HTTPS.
	secure *xcap.Document
	// perDevice documents are in the users tree, under any XUI and name. The
	// others are called service-config.xml, in the global tree.
	perDevice bool
	// public documents are read before the user has logged in.
	public bool
}

// ConfigurationUsages returns the application usages of all configuration documents.
func (s *Server) ConfigurationUsages() (usages []xcap.Usage[*access.Caller]) {
	add := func(names document.Usage, body string, c configuration) {
		c.Documents, c.Root = s.config.Documents, xmltree.Name{Space: names.Namespace, Local: names.Root}
		c.server, c.defaultDoc = s, *defaultDocument(body)
		usages = append(usages, xcap.Usage[*access.Caller]{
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

// canonical maps all paths of a service's configuration to one, because some clients ask for it in
// a folder named after their organisation.
func (c *configuration) canonical(at xcap.Path) xcap.Path {
	if !c.perDevice && at.Tree == xcap.Global && (at.Name == serviceConfigName || at.Name == "") {
		at.Folder = ""
	}
	return docstore.CanonicalXUI(at)
}

func (c *configuration) isValidPath(at xcap.Path) bool {
	if c.perDevice {
		return at.Tree == xcap.Users && at.Folder == ""
	}
	return at.Tree == xcap.Global && at.Name == serviceConfigName
}

// current returns the stored document at a path, or else the default.
func (c *configuration) current(r store.Reader, who *access.Caller, at xcap.Path) *xcap.Document {
	if doc := c.Stored(r, at); doc != nil || !c.isValidPath(at) {
		return doc
	}
	if who.ByTLS() && c.secure != nil {
		return c.secure
	}
	return &c.defaultDoc
}

// Read implements xcap.Reader. An XUI is a user's ID or a device's. Any user may read a device's
// configuration, because the CMS does not know who owns a device.
func (c *configuration) Read(r store.Reader, who *access.Caller, at xcap.Path) (*xcap.Document, error) {
	if !c.public {
		if err := who.NeedsScope(token.ConfigManagement, c.svc); err != nil {
			return nil, err
		}
		namesUser := strings.Contains(at.XUI, "@") || strings.HasPrefix(at.XUI, "tel:")
		if namesUser && !who.Is(at.XUI) && !c.server.config.Access.ReadsAll(who) {
			return nil, access.Forbid("only its user, an admin or an MC server may read a UE configuration")
		}
	}
	doc := c.current(r, who, at)
	if doc == nil || !c.perDevice || who.Is(at.XUI) || c.server.config.Access.ReadsAll(who) {
		return doc, nil
	}
	return &xcap.Document{ETag: doc.ETag, Body: doc.Body, SecretXUI: true}, nil
}

// List implements xcap.Reader. A device's empty folder shows the default under
// the device's own name, because clients find it by subscribing to the folder.
func (c *configuration) List(r store.Reader, who *access.Caller, collection xcap.Path) []xcap.Path {
	paths := c.Usage.List(r, who, collection)
	defaultPath := xcap.Path{AUID: collection.AUID, Tree: xcap.Global, Name: serviceConfigName}
	if c.perDevice {
		defaultPath = xcap.Path{AUID: collection.AUID, Tree: xcap.Users, XUI: collection.XUI, Name: collection.XUI}
	}
	if defaultPath.Name != "" && collection.Contains(defaultPath) && !slices.Contains(paths, defaultPath) &&
		(!c.perDevice || len(paths) == 0) {
		paths = append(paths, defaultPath)
	}
	return paths
}

// Open implements xcap.Writer.
func (c *configuration) Open(r store.Reader, who *access.Caller, at xcap.Path) (*xcap.Document, error) {
	if !who.Admin {
		return nil, access.Forbid("only an admin may change a configuration document")
	}
	return c.current(r, who, at), nil
}

// Check implements xcap.Writer.
func (c *configuration) Check(_ *access.Caller, at xcap.Path, doc *xmltree.Document) (xcap.Change, error) {
	switch {
	case c.isValidPath(at) && !c.perDevice:
		return c.checkServiceConfig(at, doc)
	case c.isValidPath(at):
		return c.ValidateAndStore(at, doc)
	case c.perDevice:
		return xcap.Change{}, docstore.NoFolder(at, "users/XUI/NAME")
	}
	return xcap.Change{}, xcap.Conflict(xcap.ConstraintFailure,
		"a service configuration is at global/%s", serviceConfigName)
}
