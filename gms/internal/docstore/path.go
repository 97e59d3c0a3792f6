package docstore

import (
	"net/url"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/xcap"
)

// CanonicalID gives the one spelling of a SIP or TEL URI, and leaves all else as it is.
func CanonicalID(text string) string {
	if text == "" {
		return ""
	}
	if uri, err := ident.ParseURI(text); err == nil {
		return string(uri)
	}
	// An ID that stands raw in a path has had its own escapes decoded with the path's.
	if at := strings.LastIndexByte(text, '@'); at >= 0 && strings.HasPrefix(text, "sip:") {
		if uri, err := ident.ParseURI("sip:" + url.PathEscape(text[len("sip:"):at]) + text[at:]); err == nil {
			return string(uri)
		}
	}
	return text
}

func CanonicalXUI(at xcap.Path) xcap.Path {
	at.XUI = CanonicalID(at.XUI)
	return at
}

// NoFolder refuses a document at a place where its usage has none.
func NoFolder(at xcap.Path, places string) error {
	at.Name = ""
	return xcap.Conflict(xcap.NoParent, "there is no folder %s; these documents are at %s", at, places)
}
