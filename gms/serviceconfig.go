package gms

import (
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

// serviceConfigs gives the meaning of the three service configurations.
type serviceConfigs struct {
	keys      [service.Count]string // on the shelves
	defaults  [service.Count]*policy.ServiceConfig
	observers []func(*store.Tx, service.ID)
}

func serviceConfigPath(svc service.ID) xcap.Path {
	return xcap.Path{AUID: document.ServiceConfigUsage(svc).AUID, Tree: xcap.Global, Name: document.ServiceConfigName}
}

func (s *Server) followServiceConfigs() {
	c := &s.services
	for _, svc := range service.All {
		c.keys[svc] = serviceConfigPath(svc).String()
		c.defaults[svc] = s.storedServiceConfig(svc, s.config.System.ServiceConfig(svc))
	}
	s.shelves.table.OnWrite(func(tx *store.Tx, key string, _, _ *shelved) {
		for _, svc := range service.All {
			if key == c.keys[svc] {
				for _, changed := range c.observers {
					changed(tx, svc)
				}
			}
		}
	})
}

func (s *Server) storedServiceConfig(svc service.ID, body string) *policy.ServiceConfig {
	return rewrite(body, func(doc *xmltree.Document) *policy.ServiceConfig {
		meaning, err := document.ReadServiceConfig(svc, doc, s.reading(true))
		if err != nil {
			panic("a stored service configuration has the wrong root: " + err.Error())
		}
		return meaning
	})
}

// shelveServiceConfig also refuses a document whose meaning is unsound.
func (c *configuration) shelveServiceConfig(at xcap.Path, doc *xmltree.Document) (xcap.Change, error) {
	change, err := c.shelve(at, doc)
	if err != nil {
		return change, err
	}
	if _, err := document.ReadServiceConfig(c.svc, doc, c.server.reading(false)); err != nil {
		return change, constraintFailure(err)
	}
	return change, nil
}

// ServiceConfig implements policy.Source.
func (s *Server) ServiceConfig(r store.Reader, svc service.ID) *policy.ServiceConfig {
	record := s.shelves.table.Get(r, s.services.keys[svc])
	if record == nil {
		return s.services.defaults[svc]
	}
	record.reading.Do(func() { record.config = s.storedServiceConfig(svc, record.Body) })
	return record.config
}

// SubscribeServiceConfig implements policy.Source.
func (s *Server) SubscribeServiceConfig(changed func(tx *store.Tx, svc service.ID)) {
	s.services.observers = append(s.services.observers, changed)
}
