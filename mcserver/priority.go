package mcserver

import (
	"slices"

	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// shareNormalPriorities keeps clients that mark ordinary calls out of the emergencies' queue.
func (s *Server) shareNormalPriorities() {
	var normal, urgent []string
	s.store.View(func(r store.Reader) {
		for _, svc := range service.All {
			config := s.policy.ServiceConfig(r, svc)
			normal, urgent = append(normal, config.NormalPriority), append(urgent, config.EmergencyPriority, config.PerilPriority)
		}
	})
	s.config.SIP.SetNormalPriorities(slices.DeleteFunc(normal, func(value string) bool { return slices.Contains(urgent, value) }))
}
