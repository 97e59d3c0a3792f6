package api

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"mcxd/internal/admin"
	"mcxd/internal/config"
	"mcxd/internal/store"
)

// maxExport bounds a restore, which is held in memory.
const maxExport = 4 << 30

// originLine precedes the store's own export.
const originLine = "mcxd export of the domain %s and the role %s\n"

type restoreInput struct {
	Force bool `query:"force" doc:"Replace the users and groups that there are"`
	body  io.Reader
}

// Resolve implements huma.Resolver, to read the body as a stream.
func (in *restoreInput) Resolve(ctx huma.Context) []error {
	in.body = ctx.BodyReader()
	return nil
}

func (s *Server) registerBackup() {
	register(s, operation{
		route: "GET /export", id: "export",
		summary: "Export every record. It has the hashes of passwords, so keep it secret",
	}, s.export)
	register(s, operation{
		route: "POST /restore", id: "restore", summary: "Replace every record with those of an export",
	}, s.restore)
	file := map[string]*huma.MediaType{admin.ExportType: {Schema: &huma.Schema{Type: huma.TypeString, Format: "binary"}}}
	paths := s.huma.OpenAPI().Paths
	paths["/export"].Get.Responses["200"].Content = file
	paths["/restore"].Post.RequestBody = &huma.RequestBody{Required: true, Content: file}
}

// deadlineExtender is a writer that extends the deadlines of a request for as long as data flows.
type deadlineExtender struct{ w http.ResponseWriter }

func (h deadlineExtender) Write(p []byte) (int, error) {
	extendDeadlines(h.w)
	return len(p), nil
}

func (s *Server) export(ctx context.Context, _ *struct{}) (*huma.StreamResponse, error) {
	return &huma.StreamResponse{Body: func(out huma.Context) {
		out.SetHeader("Content-Type", admin.ExportType)
		file := io.MultiWriter(deadlineExtender{requestStateOf(ctx).w}, out.BodyWriter())
		_, err := fmt.Fprintf(file, originLine, s.config.Domain, s.config.Role)
		if err = cmp.Or(err, s.config.Store.Export(file)); err != nil {
			s.config.Log.Warn().Err(err).Msg("an export was cut short")
			panic(http.ErrAbortHandler) // so that the client cannot mistake a partial export for a complete one
		}
		s.config.Log.Info().Str("user", string(Caller(ctx))).Msg("exported")
	}}, nil
}

func (s *Server) restore(ctx context.Context, in *restoreInput) (*Reply[admin.Restored], error) {
	if err := s.writing.Acquire(ctx, 1); err != nil {
		return nil, errCancelled(err)
	}
	defer s.writing.Release(1)
	if counts := s.counts(); counts != (admin.Restored{}) && !in.Force {
		return nil, admin.Refuse(http.StatusConflict, "the server has %d users and %d groups, "+
			"which a restore would replace; force it to do that (--force, or ?force=true)", counts.Users, counts.Groups)
	}
	w := requestStateOf(ctx).w
	file := bufio.NewReader(io.TeeReader(http.MaxBytesReader(w, io.NopCloser(in.body), maxExport), deadlineExtender{w}))
	if err := s.checkOrigin(file); err != nil {
		return nil, err
	}
	err := s.config.Store.Restore(file)
	if errors.Is(err, store.ErrBadExport) {
		return nil, admin.Refuse(http.StatusBadRequest, "%v; nothing was changed", err)
	} else if err != nil {
		return nil, err
	}
	s.config.Log.Info().Str("user", string(Caller(ctx))).Msg("restored")
	return &Reply[admin.Restored]{s.counts()}, nil
}

// checkOrigin reads the first line of an export, and refuses another domain or role. Records of
// another domain would be useless here, and those of another role would only erase this node's.
func (s *Server) checkOrigin(file *bufio.Reader) error {
	var domain, role string
	line, _ := file.ReadSlice('\n') // what is cut short does not scan
	if _, err := fmt.Sscanf(string(line), originLine, &domain, &role); err != nil {
		return admin.Refuse(http.StatusBadRequest, "it is not a file that mcxd exported; nothing was changed")
	}
	if domain != s.config.Domain {
		return admin.Refuse(http.StatusConflict, "the export is of the domain %.100s, and this server has %s; "+
			"restore it to one with that --domain", domain, s.config.Domain)
	}
	from, to := config.Role(role), config.Role(s.config.Role)
	if from != config.RoleAll && (from == config.RoleMCServer) != (to == config.RoleMCServer) {
		return admin.Refuse(http.StatusConflict,
			"the export is of a node with the role %.20s, and would leave this one, with the role %s, empty", from, to)
	}
	return nil
}

func (s *Server) counts() admin.Restored {
	return admin.Restored{
		Users:  s.userCatalog().Select(admin.Query{}).Total,
		Groups: s.config.Catalogs.Groups.Select(admin.Query{}).Total,
	}
}
