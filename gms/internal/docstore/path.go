package docstore

import (
	"net/url"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/xcap"
)

// CanonicalID returns the canonical form of a SIP or TEL URI, and any other text unchanged.
func CanonicalID(text string) string {
	if text == "" {
		return ""
	}
	if uri, err := ident.ParseURI(text); err == nil {
		return string(uri)
	}
	// If an ID is not escaped again in a path, decoding the path has also decoded the ID's own
	// escapes.
	if at := strings.LastIndexByte(text, '@'); at >= 0 && strings.HasPrefix(text, "sip:") {
		if uri, err := ident.ParseURI("sip:" + url.PathEscape(text[len("sip:"):at]) + text[at:]); err == nil {
			return string(uri)
		}
	}
	return text
}

// CanonicalXUI returns the path with its XUI in canonical form.
func CanonicalXUI(at xcap.Path) xcap.Path {
	at.XUI = CanonicalID(at.XUI)
	return at
}

// NoFolder refuses a path at which the application usage has no documents. places lists the valid
// paths.
func NoFolder(at xcap.Path, places string) error {
	at.Name = ""
	return xcap.Conflict(xcap.NoParent, "there is no folder %s; these documents are at %s", at, places)
}
