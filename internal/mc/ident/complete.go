package ident

import "strings"

// Complete turns alice, sip:alice or alice@host into the text of a URI. Read as
// it stands, sip:alice would be a host.
func Complete(id, domain string) string {
	if !strings.Contains(id, ":") {
		id = "sip:" + id
	}
	if strings.HasPrefix(id, "sip:") && !strings.Contains(id, "@") {
		id += "@" + domain
	}
	return id
}
