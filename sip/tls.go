package sip

import "crypto/tls"

// SetClientTLS replaces Config.ClientTLS for the connections that are opened from now on.
func (s *Server) SetClientTLS(config *tls.Config) { s.transport.SetClientTLS(config) }
