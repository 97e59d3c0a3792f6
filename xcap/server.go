package xcap

import (
	"cmp"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/rs/zerolog"
	"golang.org/x/sync/semaphore"

	"mcxd/internal/lib/coalesce"
	"mcxd/internal/lib/fanout"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/store"
	"mcxd/xcap/internal/selector"
)

// DefaultMaxDocument is the size limit of a document, unless Config sets another.
const DefaultMaxDocument = 20 << 20

// Config is what a Server needs.
type Config[C Caller] struct {
	Store *store.Store
	// Root is the XCAP root as clients know it, such as https://host/xcap-root/.
	Root string
	// Mount is the path below which requests arrive, if a proxy makes it differ
	// from the path of Root.
	Mount  string
	Usages []Usage[C]
	// Authenticate finds who sent a request for the path, or refuses it with an
	// *Error. The path is zero if the URI is at fault.
	Authenticate func(r *http.Request, at Path) (C, error)
	// MaxDocument bounds a body and a stored document, in bytes.
	MaxDocument int
	Log         zerolog.Logger
}

// Server is an XCAP server. Mount it where paths are not cleaned: a node
// selector may hold // and .. inside a value.
type Server[C Caller] struct {
	config   Config[C]
	rootPath string // with its last slash, as are Root and Mount in config
	usages   map[string]*Usage[C]
	views    *views
	parsing  *semaphore.Weighted // bytes of the documents being written
	editing  [1024]sync.Mutex    // by a hash of the document
	watchers fanout.Hub[string, *watchEntry[C]]
	// watchEntries counts the entries in watchers by AUID.
	watchEntries map[string]*atomic.Int64
}

// NewServer makes a server of the usages, and of xcap-caps.
func NewServer[C Caller](config Config[C]) (*Server[C], error) {
	config.Root = strings.TrimSuffix(config.Root, "/") + "/"
	root, err := url.Parse(config.Root)
	if err != nil {
		return nil, err
	}
	config.Mount = strings.TrimSuffix(cmp.Or(config.Mount, root.EscapedPath()), "/") + "/"
	config.MaxDocument = cmp.Or(config.MaxDocument, DefaultMaxDocument)
	s := &Server[C]{
		config: config, rootPath: root.EscapedPath(), usages: map[string]*Usage[C]{}, views: newViews(config.MaxDocument),
		parsing: semaphore.NewWeighted(2 * int64(config.MaxDocument)),
	}
	for _, usage := range config.Usages {
		s.usages[usage.AUID] = &usage
	}
	s.addCaps()
	s.watchEntries = make(map[string]*atomic.Int64, len(s.usages))
	for auid := range s.usages {
		s.watchEntries[auid] = new(atomic.Int64)
	}
	return s, nil
}

// serverRequest is the state of one HTTP request while it is served.
type serverRequest[C Caller] struct {
	resource[C]
	w    http.ResponseWriter
	r    *http.Request
	who  C
	name string // of who, once known
}

func (s *Server[C]) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := serverRequest[C]{w: w, r: r}
	if err := s.serve(&x); err != nil {
		s.refuse(&x, refusalOf(err))
	}
}

func (s *Server[C]) serve(x *serverRequest[C]) error {
	relative, below := strings.CutPrefix(escapedPath(x.r.URL), s.config.Mount)
	if !below {
		return Refuse(http.StatusNotFound, "a document's URI starts with %s", s.config.Root)
	}
	// Authentication comes first, so that an unauthenticated sender gets the same refusal for any URI.
	resource, uriErr := s.resolve(relative, x.r.URL.RawQuery)
	if uriErr == nil {
		x.resource = resource
	}
	who, err := s.config.Authenticate(x.r, x.path)
	if err != nil {
		return err
	}
	x.who, x.name = who, who.String()
	if done, err := x.divert(resource, relative, uriErr); done {
		return err
	}
	writable := x.usage != nil && x.usage.Writer != nil && (x.node == nil || x.node.Kind != selector.Namespaces)
	switch method := x.r.Method; {
	case uriErr != nil:
		return uriErr
	case x.path.Name == "":
		return Refuse(http.StatusNotFound, "%s is a collection, which can only be subscribed to", x.path)
	case method == http.MethodGet || method == http.MethodHead:
		return s.get(x)
	case method == http.MethodPut && writable:
		return s.put(x)
	case method == http.MethodDelete && writable:
		return s.delete(x)
	case method == http.MethodPost && x.usage.Post != nil && x.node == nil:
		return s.post(x)
	}
	return x.wrongMethod(writable)
}

// escapedPath returns the path as it was sent. URL.EscapedPath would escape it
// anew if it has a raw quote, and so lose the difference between / and %2F.
func escapedPath(u *url.URL) string {
	if u.RawPath != "" {
		return u.RawPath
	}
	return u.EscapedPath()
}

func (x *serverRequest[C]) wrongMethod(writable bool) error {
	allow := "GET, HEAD"
	if writable {
		allow += ", PUT, DELETE"
	}
	if x.usage.Post != nil && x.node == nil {
		allow += ", POST"
	}
	refusal := Refuse(http.StatusMethodNotAllowed, "this resource takes %s, not %.20s", allow, x.r.Method)
	refusal.Header = http.Header{"Allow": {allow}}
	return refusal
}

func (s *Server[C]) refuse(x *serverRequest[C], refusal *Error) {
	level := zerolog.InfoLevel
	switch {
	case refusal.Status == http.StatusBadGateway || refusal.Status == http.StatusGatewayTimeout,
		refusal.Status == http.StatusServiceUnavailable && x.name == "": // credentials that cannot be checked now
		level = zerolog.WarnLevel // the fault is another server's
	case refusal.Status >= http.StatusInternalServerError:
		level = zerolog.ErrorLevel
	}
	refusallog.New(s.log(level, x)).Status(refusal.Status).Refused(refusal.Rule(), refusal.Error())
	for name, values := range refusal.Header {
		x.w.Header()[name] = values
	}
	x.w.Header().Set("X-Content-Type-Options", "nosniff")
	mediaType, body := refusal.body()
	x.reply(refusal.Status, mediaType, body)
}

func (s *Server[C]) log(level zerolog.Level, x *serverRequest[C]) *zerolog.Event {
	return s.config.Log.WithLevel(level).Str("user", x.name).Str("from", x.r.RemoteAddr).
		Str("method", x.r.Method).Stringer("document", x.path)
}

func (x *serverRequest[C]) reply(status int, mediaType, body string) {
	x.w.Header()["Content-Type"] = []string{mediaType}
	x.w.Header()["Content-Length"] = []string{strconv.Itoa(len(body))}
	x.w.WriteHeader(status)
	// A string would be sent in small pieces, and a copy doubles the cost of a
	// GET. No io.Writer may change the bytes, and a client that left needs no answer.
	_ = coalesce.Write(x.w, x.r, unsafe.Slice(unsafe.StringData(body), len(body))) //nolint:gosec // see above
}

// setETag also keeps caches from serving a node that was changed through the
// URI of another (RFC 4825 9), or one reader's view to the next.
func (x *serverRequest[C]) setETag(etag string) {
	x.w.Header()["Etag"] = []string{`"` + etag + `"`}
	x.w.Header()["Cache-Control"] = []string{"private, no-cache"}
}

var nodeTypes = [...]string{
	selector.Element:    "application/xcap-el+xml",
	selector.Attribute:  "application/xcap-att+xml",
	selector.Namespaces: "application/xcap-ns+xml",
}

// types returns the media types of a resource.
func (r *resource[C]) types() []string {
	if r.node != nil {
		return nodeTypes[r.node.Kind : r.node.Kind+1]
	}
	return r.usage.Types
}

func noDocument(at Path) error { return Refuse(http.StatusNotFound, "there is no document %s", at) }

func (s *Server[C]) get(x *serverRequest[C]) error {
	var (
		doc *Document
		err error
	)
	s.config.Store.View(func(r store.Reader) { doc, err = x.usage.Reader.Read(r, x.who, x.path) })
	if err != nil {
		return err
	}
	if doc == nil {
		return noDocument(x.path)
	}
	body, err := s.views.content(doc, x.node)
	if err != nil {
		return err
	}
	conditions := conditionsOf(x.r)
	if err := conditions.checkMatch(doc); err != nil {
		return err
	}
	x.setETag(doc.ETag)
	if conditions.excludes(doc) {
		x.w.WriteHeader(http.StatusNotModified)
		return nil
	}
	x.reply(http.StatusOK, x.types()[0], body)
	return nil
}
