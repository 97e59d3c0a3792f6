package api

import (
	"context"
	"encoding/base64"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"mcxd/internal/admin"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

const (
	maxBody     = 64 << 20
	bodyTimeout = 2 * time.Minute
)

// part is the server role that an operation requires.
type part uint8

const (
	anyRole part = iota
	needsGMS
	needsServer
	needsCopies
)

func (s *Server) checkRole(needed part) error {
	switch {
	case needed == needsGMS && s.config.Documents == nil:
		return admin.Refuse(http.StatusNotImplemented, "this node has the role mcserver, and so no documents; ask the GMS")
	case needed == needsServer && s.config.Live == nil:
		return admin.Refuse(http.StatusNotImplemented,
			"this node has the role gms, and so no devices or regroups of its own; ask the MC service server")
	case needed == needsCopies && s.config.Copies == nil:
		return admin.Refuse(http.StatusNotImplemented,
			"this node has the documents themselves; only the role mcserver has copies")
	}
	return nil
}

// operation describes an API operation. Its route is a method and a path.
type operation struct {
	route, id, summary string
	needs              part
	status             int // of success, if not the usual one
}

func register[I, O any](s *Server, op operation, handle func(context.Context, *I) (*O, error)) {
	method, path, _ := strings.Cut(op.route, " ")
	huma.Register(s.huma, huma.Operation{
		OperationID: op.id, Method: method, Path: path, Summary: op.summary, DefaultStatus: op.status,
		MaxBodyBytes: maxBody, BodyReadTimeout: bodyTimeout, RejectUnknownQueryParameters: true,
	}, func(ctx context.Context, input *I) (*O, error) {
		if err := s.checkRole(op.needs); err != nil {
			return nil, err
		}
		return handle(ctx, input)
	})
}

// Reply is the output of an operation that answers with a body.
type Reply[T any] struct{ Body T }

// Versioned is a Reply with an entity tag.
type Versioned[T any] struct {
	ETag string `header:"ETag"`
	Body T
}

func versioned[T any](body T, etag string) *Versioned[T] {
	if etag != "" {
		etag = `"` + etag + `"`
	}
	return &Versioned[T]{etag, body}
}

// Named is the input of an operation on one user or group.
type Named struct {
	ID string `path:"id" doc:"A SIP or TEL URI, or a bare name in this system's domain"`
}

// Conditional is the input of a write to one user or group.
type Conditional struct {
	Named
	IfMatch string `header:"If-Match" doc:"Refuse with 412 unless this is still its etag"`
}

func checkMatch(ifMatch, etag string) error {
	matches := func(tag string) bool {
		tag = strings.Trim(tag, `" `)
		return etag != "" && (tag == etag || tag == "*")
	}
	if ifMatch == "" || slices.ContainsFunc(strings.Split(ifMatch, ","), matches) {
		return nil
	}
	return admin.Refuse(http.StatusPreconditionFailed, "it has changed since the version in If-Match; read it again")
}

// Paging is the input of a list.
type Paging struct {
	Limit  int    `query:"limit" default:"100" minimum:"1" maximum:"1000"`
	Cursor string `query:"cursor" doc:"The next of the page before"`
	Q      string `query:"q" maxLength:"512" doc:"Only items whose ID or name has this text, in any letter case"`
}

// list returns a page of the items of the IDs that pick selects.
func list[T any](
	p Paging, pick func(admin.Query) admin.Selection, items func(id string) []T,
) (*Reply[admin.Page[T]], error) {
	after, err := base64.RawURLEncoding.DecodeString(p.Cursor)
	if err != nil {
		return nil, admin.Refuse(http.StatusBadRequest, "the cursor is not the next of a page")
	}
	picked := pick(admin.Query{After: string(after), Text: p.Q, Limit: p.Limit})
	page := admin.Page[T]{Items: []T{}, Total: picked.Total}
	for _, id := range picked.IDs {
		page.Items = append(page.Items, items(id)...)
	}
	if picked.More {
		page.Next = base64.RawURLEncoding.EncodeToString([]byte(picked.IDs[len(picked.IDs)-1]))
	}
	return &Reply[admin.Page[T]]{page}, nil
}

// zeroOrOne returns a slice of the item, or nil if the item was deleted after its ID was selected.
func zeroOrOne[T any](item *T) []T {
	if item == nil {
		return nil
	}
	return []T{*item}
}

func view[T any](s *Server, read func(store.Reader) T) (result T) {
	s.config.Store.View(func(r store.Reader) { result = read(r) })
	return result
}

func invalid(format string, args ...any) *admin.Error {
	return admin.Refuse(http.StatusUnprocessableEntity, format, args...)
}

func parseID[ID ~string](s *Server, text string) (ID, error) {
	if strings.TrimSpace(text) == "" {
		return "", invalid("an ID is empty")
	}
	uri, err := ident.ParseURI(ident.Complete(strings.TrimSpace(text), s.config.Domain))
	if err != nil {
		return "", invalid("%v", err)
	}
	return ID(uri), nil
}

// parseIDs drops repeats.
func parseIDs[ID ~string](s *Server, texts []string) (ids []ID, err error) {
	seen := map[ID]bool{}
	for _, text := range texts {
		id, err := parseID[ID](s, text)
		if err != nil {
			return nil, err
		}
		if !seen[id] {
			seen[id], ids = true, append(ids, id)
		}
	}
	return ids, nil
}

// parseServices skips empty names, and returns nil if there are no others.
func parseServices(names ...string) (services []service.ID, err error) {
	for _, name := range names {
		if name == "" {
			continue
		}
		svc, err := service.Parse(name)
		if err != nil {
			return nil, invalid("%v", err)
		}
		services = append(services, svc)
	}
	return services, nil
}

func normaliseName(name *string) (*string, error) {
	if name == nil {
		return nil, nil
	}
	if err := admin.CheckName(*name); err != nil {
		return nil, invalid("%v", err)
	}
	return new(strings.TrimSpace(*name)), nil
}
