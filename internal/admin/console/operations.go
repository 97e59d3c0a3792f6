package console

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"mcxd/internal/admin"
	"mcxd/internal/admin/api"
	"mcxd/internal/lib/ring"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/observe/trace"
)

const pcapngType = "application/x-pcapng"

// Records is what a node remembers of its recent work.
type Records struct {
	Trace    *trace.Trace // nil while it is off
	Refusals *refusallog.Record
}

// Register adds the operations that read the records.
func (r Records) Register(to huma.API) {
	get := func(id, path, summary string) huma.Operation {
		return huma.Operation{
			OperationID: id, Method: http.MethodGet, Path: path, Summary: summary, Tags: []string{"Monitoring"},
			RejectUnknownQueryParameters: true,
		}
	}
	huma.Register(to, get("list-refusals", "/refusals", "List recent refusals, newest first"), r.listRefusals)
	huma.Register(to, get("list-trace", "/trace", "List recent SIP and XCAP messages, newest first"), r.listMessages)
	huma.Register(to, get("get-trace-message", "/trace/{number}", "Show a traced message"), r.getMessage)
	capture := get("get-trace-capture", "/trace.pcapng", "Download the trace for Wireshark")
	capture.Responses = map[string]*huma.Response{
		"200": {Description: "A capture file", Content: map[string]*huma.MediaType{pcapngType: {}}},
	}
	huma.Register(to, capture, r.getCapture)
}

// newestFirst pages entries. A cursor is a number, so a page stays as it is while more arrive.
func newestFirst[T, Item any](
	entries []ring.Entry[T], paging api.Paging, show func(ring.Entry[T]) Item,
) (*api.Reply[admin.Page[Item]], error) {
	total := len(entries)
	if paging.Cursor != "" {
		before, err := strconv.ParseUint(paging.Cursor, 10, 64)
		if err != nil {
			return nil, admin.Refuse(http.StatusBadRequest, "the cursor is not the next of an earlier page")
		}
		entries = slices.DeleteFunc(entries, func(entry ring.Entry[T]) bool { return entry.Number >= before })
	}
	page, first := admin.Page[Item]{Items: []Item{}, Total: total}, max(0, len(entries)-paging.Limit)
	for _, entry := range slices.Backward(entries[first:]) {
		page.Items = append(page.Items, show(entry))
	}
	if first > 0 {
		page.Next = strconv.FormatUint(entries[first].Number, 10)
	}
	return &api.Reply[admin.Page[Item]]{Body: page}, nil
}

// Parties is exported because huma reads no embedded type that is not.
type Parties struct {
	User  string `query:"user" maxLength:"512" doc:"Only what concerns this user"`
	Group string `query:"group" maxLength:"512" doc:"Only what concerns this group"`
}

type refusalsQuery struct {
	api.Paging
	Parties
	Rule string `query:"rule"`
}

type recentRefusal struct {
	Number uint64 `json:"number"`
	refusallog.Refusal
}

func (r Records) listRefusals(_ context.Context, in *refusalsQuery) (*api.Reply[admin.Page[recentRefusal]], error) {
	entries := r.Refusals.Find(refusallog.Filter{User: in.User, Group: in.Group, Rule: in.Rule, Text: in.Q})
	return newestFirst(entries, in.Paging, func(entry refusallog.Entry) recentRefusal {
		return recentRefusal{entry.Number, *entry.Value}
	})
}

type tracedMessage struct {
	Number    uint64          `json:"number"`
	Time      time.Time       `json:"time"`
	Protocol  trace.Protocol  `json:"protocol" enum:"SIP,HTTP"`
	Transport trace.Transport `json:"transport" enum:"UDP,TCP,TLS"`
	Sent      bool            `json:"sent" doc:"By this node"`
	Local     string          `json:"local"`
	Remote    string          `json:"remote"`
	Party     string          `json:"party,omitempty" doc:"The identity that the message gives for the remote end"`
	Method    string          `json:"method" doc:"In a response, that of the request"`
	Status    int             `json:"status,omitempty"`
	Summary   string          `json:"summary"`
	Size      int             `json:"size" doc:"The bytes that are kept"`
	Partial   bool            `json:"partial,omitempty" doc:"The body is not kept whole, or is not as long as stated"`
	Text      string          `json:"text,omitempty" doc:"With credentials masked. Lists leave it out"`
}

func summarise(entry trace.Entry) tracedMessage {
	m := entry.Value
	return tracedMessage{
		Number: entry.Number, Time: m.Time, Protocol: m.Protocol, Transport: m.Transport, Sent: m.Sent,
		Local: m.Local.String(), Remote: m.Remote.String(), Party: m.Party,
		Method: m.Method, Status: m.Status, Summary: m.Summary, Size: len(m.Data), Partial: m.Partial,
	}
}

func traceIsOff() error {
	return admin.Refuse(http.StatusNotFound, "the trace is off: set trace.enabled to true, or start with --demo")
}

type traceQuery struct {
	api.Paging
	Parties
}

func (r Records) listMessages(_ context.Context, in *traceQuery) (*api.Reply[admin.Page[tracedMessage]], error) {
	if r.Trace == nil {
		return nil, traceIsOff()
	}
	text := bytes.ToLower([]byte(in.Q))
	entries := slices.DeleteFunc(r.Trace.Find(in.User, in.Group), func(entry trace.Entry) bool {
		return len(text) > 0 && !bytes.Contains(bytes.ToLower(entry.Value.Data), text)
	})
	return newestFirst(entries, in.Paging, summarise)
}

type messageQuery struct {
	Number uint64 `path:"number"`
}

func (r Records) getMessage(_ context.Context, in *messageQuery) (*api.Reply[tracedMessage], error) {
	if r.Trace == nil {
		return nil, traceIsOff()
	}
	m := r.Trace.Get(in.Number)
	if m == nil {
		return nil, admin.Refuse(http.StatusNotFound,
			"message %d is not in the trace, which keeps only the latest: trace.size says how many", in.Number)
	}
	shown := summarise(trace.Entry{Number: in.Number, Value: m})
	shown.Text = string(m.Data)
	return &api.Reply[tracedMessage]{Body: shown}, nil
}

type captureQuery struct {
	Parties
	Framing trace.Framing `query:"framing" enum:"ip,pdu" default:"ip" doc:"pdu names the protocol of each message, for ports that Wireshark gives to others"`
}

func (r Records) getCapture(_ context.Context, in *captureQuery) (*huma.StreamResponse, error) {
	if r.Trace == nil {
		return nil, traceIsOff()
	}
	return &huma.StreamResponse{Body: func(ctx huma.Context) {
		ctx.SetHeader("Content-Type", pcapngType)
		ctx.SetHeader("Content-Disposition", `attachment; filename="mcxd.pcapng"`)
		// It fails only if the client has disconnected.
		_ = trace.WritePcapng(ctx.BodyWriter(), r.Trace.Find(in.User, in.Group), in.Framing)
	}}, nil
}
