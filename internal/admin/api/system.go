package api

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"mcxd/internal/admin"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/policy"
	"mcxd/internal/peering"
	"mcxd/internal/store"
)

type batchInput struct {
	DryRun   bool `query:"dry_run" doc:"Check it, and store nothing"`
	Progress bool `query:"progress" doc:"Send responses 102 meanwhile, with a header such as Progress: 500/2000"`
	Body     admin.Batch
}

func (s *Server) registerSystem() {
	register(s, operation{route: "GET /system", id: "get-system", summary: "Show what this node is"},
		func(ctx context.Context, _ *struct{}) (*Reply[admin.System], error) {
			return &Reply[admin.System]{admin.System{
				Domain: s.config.Domain, Role: s.config.Role, Caller: Caller(ctx), Rights: document.RightNames(policy.AllRights),
			}}, nil
		})
	register(s, operation{
		route: "GET /partners", id: "list-partners",
		summary: "List the next hops to other servers, with their health",
	}, s.listPartners)
	register(s, operation{
		route: "GET /copies", id: "list-copies",
		summary: "List the copies of the documents of a GMS in another process", needs: needsCopies,
	}, s.listCopies)
	register(s, operation{
		route: "POST /batch", id: "batch", summary: "Create or change users and groups, all or none", needs: needsGMS,
	}, s.batch)
}

func (s *Server) listPartners(_ context.Context, in *Paging) (*Reply[admin.Page[peering.Health]], error) {
	var keys []string
	byKey := map[string][]peering.Health{}
	for _, h := range s.config.Peers.Health() {
		key := fmt.Sprint(h.Domain, " ", h.Role, " ", h.Hop)
		keys, byKey[key] = append(keys, key), append(byKey[key], h)
	}
	pick := func(q admin.Query) admin.Selection { return admin.SelectFrom(keys, q) }
	return list(*in, pick, func(key string) []peering.Health { return byKey[key] })
}

func (s *Server) listCopies(_ context.Context, in *Paging) (*Reply[admin.Page[admin.Copy]], error) {
	return list(*in, s.config.Catalogs.Copies.Select, func(ref string) []admin.Copy {
		return zeroOrOne(view(s, func(r store.Reader) *admin.Copy { return s.config.Copies.Copy(r, policy.Ref(ref)) }))
	})
}

func (s *Server) batch(ctx context.Context, in *batchInput) (*Reply[admin.Outcome], error) {
	p := s.newPlan(ctx)
	if err := p.addBatch(&in.Body); err != nil {
		return nil, err
	}
	w, lastProgress := requestStateOf(ctx).w, time.Now()
	p.dryRun, p.progress = in.DryRun, func(done, total int) {
		extendDeadlines(w)
		if in.Progress && (done == total || time.Since(lastProgress) > 250*time.Millisecond) {
			lastProgress = time.Now()
			w.Header().Set(admin.ProgressHeader, fmt.Sprintf("%d/%d", done, total))
			w.WriteHeader(http.StatusProcessing)
			w.Header().Del(admin.ProgressHeader)
		}
	}
	outcome, err := p.run(ctx)
	return &Reply[admin.Outcome]{outcome}, err
}

// extendDeadlines extends the HTTP server's read and write deadlines for a request that is making progress.
func extendDeadlines(w http.ResponseWriter) {
	control, deadline := http.NewResponseController(w), time.Now().Add(bodyTimeout)
	_ = control.SetReadDeadline(deadline) // a writer without deadlines needs none
	_ = control.SetWriteDeadline(deadline)
}
