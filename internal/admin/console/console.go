// Package console is the web console, and the operations of the JSON API that
// show a node's trace and refusals.
//
// The pages are static files, served as they are written. They hold no data:
// the browser asks the JSON API for all of it, with an admin's token that it
// keeps for one tab. There is no cookie, so another site can do nothing in an
// admin's name.
package console

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"net/http"
	"path"
	"strings"
	"time"
)

// Path is where all but the first page is.
const Path = "/console/"

//go:embed web
var web embed.FS

// With trusted types and no policy for them, the browser refuses to read any text as HTML.
const securityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// mediaTypes does not depend on the machine's own table.
var mediaTypes = map[string]string{
	".html": "text/html; charset=utf-8", ".css": "text/css; charset=utf-8", ".js": "text/javascript; charset=utf-8",
	".svg": "image/svg+xml",
}

// Files serves the page at / and what it loads from Path. Any other request goes to missing.
func Files(missing http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name, inPath := strings.CutPrefix(r.URL.Path, Path)
		if r.URL.Path == "/" {
			name, inPath = "index.html", true
		}
		content, err := web.ReadFile("web/" + name)
		if !inPath || err != nil {
			missing.ServeHTTP(w, r)
			return
		}
		header := w.Header()
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			header.Set("Allow", "GET, HEAD")
			http.Error(w, "use GET", http.StatusMethodNotAllowed)
			return
		}
		header.Set("Content-Type", mediaTypes[path.Ext(name)])
		header.Set("Content-Security-Policy", securityPolicy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "no-referrer")
		header.Set("Cache-Control", "no-cache")
		header.Set("ETag", fmt.Sprintf(`"%.12x"`, sha256.Sum256(content)))
		http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(content))
	})
}
