package cms

import (
	"mcxd/gms/internal/docstore"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// serviceConfigs holds the keys, the default policies and the observers of the three service
// configurations.
type serviceConfigs struct {
	keys      [service.Count]string // in the docstore
	defaults  [service.Count]*policy.ServiceConfig
	observers []func(*store.Tx, service.ID)
}

func (s *Server) initServiceConfigs() {
	c := &s.services
	for _, svc := range service.All {
		c.keys[svc] = document.ServiceSpec{}.Path(svc)
		c.defaults[svc] = s.parseServiceConfig(svc, s.config.System.ServiceConfig(svc))
	}
	s.config.Documents.OnWrite(func(tx *store.Tx, key string) {
		for _, svc := range service.All {
			if key == c.keys[svc] {
				for _, changed := range c.observers {
					changed(tx, svc)
				}
			}
		}
	})
}

func (s *Server) parseServiceConfig(svc service.ID, body string) *policy.ServiceConfig {
	return docstore.FromTree(body, func(doc *xmltree.Document) *policy.ServiceConfig {
		parsed, err := document.ReadServiceConfig(svc, doc, s.config.Parser.Options(true))
		if err != nil {
			panic("a stored service configuration has the wrong root: " + err.Error())
		}
		return parsed
	})
}

// checkServiceConfig is ValidateAndStore that also refuses a document whose policy is invalid.
func (c *configuration) checkServiceConfig(at xcap.Path, doc *xmltree.Document) (xcap.Change, error) {
	change, err := c.ValidateAndStore(at, doc)
	if err != nil {
		return change, err
	}
	if _, err := document.ReadServiceConfig(c.svc, doc, c.server.config.Parser.Options(false)); err != nil {
		return change, docstore.ConstraintFailure(err)
	}
	return change, nil
}

// ServiceConfig returns the policy of a service's configuration. It is never nil.
func (s *Server) ServiceConfig(r store.Reader, svc service.ID) *policy.ServiceConfig {
	record := s.config.Documents.Get(r, s.services.keys[svc])
	if record == nil {
		return s.services.defaults[svc]
	}
	return record.ServiceConfig(func(body string) *policy.ServiceConfig { return s.parseServiceConfig(svc, body) })
}

// HasStoredServiceConfig reports whether a stored document replaces the service's default configuration.
func (s *Server) HasStoredServiceConfig(r store.Reader, svc service.ID) bool {
	return s.config.Documents.Get(r, s.services.keys[svc]) != nil
}

// SubscribeServiceConfig adds a hook that runs inside each transaction that changes a service
// configuration.
func (s *Server) SubscribeServiceConfig(changed func(tx *store.Tx, svc service.ID)) {
	s.services.observers = append(s.services.observers, changed)
}
