package node

import (
	"net/http"
	"slices"
	"strings"
)

// router picks a handler by the start of the path, and leaves the request as it
// came. http.ServeMux would redirect the "//" and ".." that an XCAP node selector
// can hold.
type router struct {
	routes []route // longest first
}

type route struct {
	path    string
	subtree bool
	handler http.Handler
}

// mount serves a path. One that ends in a slash matches all below it, and itself
// without the slash. Mount before serveHTTP.
func (r *router) mount(path string, handler http.Handler) {
	path, subtree := strings.CutSuffix(path, "/")
	r.routes = append(r.routes, route{path, subtree, handler})
	slices.SortStableFunc(r.routes, func(a, b route) int { return len(b.path) - len(a.path) })
}

func (r *router) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	path := request.URL.EscapedPath()
	for _, route := range r.routes {
		if rest, ok := strings.CutPrefix(path, route.path); ok && (rest == "" || route.subtree && rest[0] == '/') {
			route.handler.ServeHTTP(w, request)
			return
		}
	}
	noSuchPath(w, request)
}

func noSuchPath(w http.ResponseWriter, _ *http.Request) {
	http.Error(w, "no such path: XCAP documents are under "+xcapPath+"/", http.StatusNotFound)
}
