package mcserver

import "mcxd/internal/mc/policy"

// Bindings returns the bindings between MC service IDs and IMPUs.
func (s *Server) Bindings() policy.BindingSource { return s.authoriser }
