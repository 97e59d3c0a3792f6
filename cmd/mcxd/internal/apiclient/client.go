// Package apiclient is the client of /api/v1 that the admin commands use.
//
// A Client holds a server's URL and an admin's token. To builds a Request, and Call,
// Do and List send it and decode the JSON response. Local finds the server of this
// machine from its settings, and signs the token itself.
package apiclient

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"strconv"
	"strings"
	"time"

	"mcxd/internal/admin"
)

// idleTimeout is how long a server may be silent before a request fails.
const idleTimeout = 2 * time.Minute

// Client makes requests of one server as an admin.
type Client struct {
	server, token string
	web           *http.Client
}

// New accepts the server's URL, with or without its scheme and the API's prefix.
func New(server, token string) (*Client, error) {
	if !strings.Contains(server, "://") {
		server = "http://" + server
	}
	u, err := url.Parse(server)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" || u.RawQuery != "" {
		return nil, fmt.Errorf("--server %q is not a URL such as http://127.0.0.1:8080", server)
	}
	server = strings.TrimSuffix(strings.TrimRight(server, "/"), admin.Prefix)
	return &Client{server, strings.TrimSpace(token), &http.Client{
		// A redirect would turn a write into a read that succeeds.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

// Request is one call of the API.
type Request struct {
	Method string
	// Path holds the segments below the prefix, unescaped.
	Path    []string
	Query   url.Values
	IfMatch string
	// Progress, if set, is called with the progress of a batch.
	Progress func(done, total int)
}

// To starts a request.
func To(method string, path ...string) Request {
	return Request{Method: method, Path: path, Query: url.Values{}}
}

// With adds a query parameter, unless its value is empty or false.
func (r Request) With(name, value string) Request {
	if value != "" && value != "false" {
		r.Query.Set(name, value)
	}
	return r
}

// None is the body of a request or a response that has none.
type None struct{}

// Call sends a body as JSON, unless it is nil, and decodes the response. A refusal is an *admin.Error.
func Call[Out, In any](ctx context.Context, c *Client, r Request, in *In) (out Out, err error) {
	var body io.Reader
	if in != nil {
		encoded, err := json.Marshal(in)
		if err != nil {
			return out, err
		}
		body = bytes.NewReader(encoded)
	}
	return roundTrip[Out](ctx, c, r, body, "application/json")
}

// Do is Call for a request without a body.
func Do[Out any](ctx context.Context, c *Client, r Request) (Out, error) {
	return Call[Out, None](ctx, c, r, nil)
}

func roundTrip[Out any](
	ctx context.Context, c *Client, r Request, body io.Reader, mediaType string,
) (out Out, err error) {
	var answer bytes.Buffer
	if err := c.stream(ctx, r, body, mediaType, &answer); err != nil {
		return out, err
	}
	if _, none := any(out).(None); !none && json.Unmarshal(answer.Bytes(), &out) != nil {
		return out, c.notMcxd("something that is not JSON")
	}
	return out, nil
}

// List follows the pages of a list, up to limit items. A limit of 0 means all.
func List[T any](ctx context.Context, c *Client, r Request, limit int) ([]T, error) {
	const largestPage = 1000
	items := []T{}
	r.Query = maps.Clone(r.Query)
	for limit <= 0 || len(items) < limit {
		size := largestPage
		if limit > 0 {
			size = min(size, limit-len(items))
		}
		page, err := Do[admin.Page[T]](ctx, c, r.With("limit", strconv.Itoa(size)))
		if items = append(items, page.Items...); err != nil || page.Next == "" {
			return items, err
		}
		r.Query.Set("cursor", page.Next)
	}
	return items, nil
}

// idleTimer restarts the idle timeout whenever bytes are written to it.
type idleTimer struct{ *time.Timer }

func (t idleTimer) Write(p []byte) (int, error) {
	t.Reset(idleTimeout)
	return len(p), nil
}

func (c *Client) stream(ctx context.Context, r Request, body io.Reader, mediaType string, out io.Writer) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	idle := idleTimer{time.AfterFunc(idleTimeout, func() { cancel(fmt.Errorf("no answer for %v", idleTimeout)) })}
	defer idle.Stop()
	onProgress := func(_ int, header textproto.MIMEHeader) error {
		var done, total int
		idle.Reset(idleTimeout)
		_, err := fmt.Sscanf(header.Get(admin.ProgressHeader), "%d/%d", &done, &total)
		if err == nil && r.Progress != nil {
			r.Progress(done, total)
		}
		return nil
	}
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{Got1xxResponse: onProgress})
	if body != nil {
		body = io.TeeReader(body, idle)
	}
	request, err := c.request(ctx, r, body, mediaType)
	if err != nil {
		return err
	}
	response, err := c.web.Do(request)
	if dial, ok := errors.AsType[*net.OpError](err); ok && dial.Op == "dial" {
		return fmt.Errorf("no server answers at %s (%w): start one with mcxd serve, or name it with --server or --http",
			c.server, dial.Err)
	} else if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return c.refusal(response)
	}
	if r.Path[0] == "export" && response.Header.Get("Content-Type") != admin.ExportType {
		return c.notMcxd("something that is not an export")
	}
	_, err = io.Copy(io.MultiWriter(out, idle), response.Body)
	return err
}

func (c *Client) request(ctx context.Context, r Request, body io.Reader, mediaType string) (*http.Request, error) {
	target := c.server + admin.Prefix
	for _, segment := range r.Path {
		if strings.Trim(segment, ". ") == "" {
			return nil, fmt.Errorf("%q is not an ID", segment)
		}
		target += "/" + url.PathEscape(segment)
	}
	target = strings.TrimSuffix(target+"?"+r.Query.Encode(), "?")
	request, err := http.NewRequestWithContext(ctx, r.Method, target, body)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+c.token)
	if body != nil {
		request.Header.Set("Content-Type", mediaType)
	}
	if r.IfMatch != "" {
		request.Header.Set("If-Match", `"`+strings.Trim(r.IfMatch, `"`)+`"`)
	}
	return request, nil
}

func (c *Client) refusal(response *http.Response) error {
	const maxRefusal = 1 << 20
	refusal := &admin.Error{Status: response.StatusCode}
	if json.NewDecoder(io.LimitReader(response.Body, maxRefusal)).Decode(refusal) != nil || refusal.Reason == "" {
		return c.notMcxd(response.Status)
	}
	if refusal.Status == http.StatusUnauthorized {
		return fmt.Errorf("%s refuses the token (%w): give the --data folder or --config of that server, "+
			"or a --token that it has issued", c.server, refusal)
	}
	return refusal
}

func (c *Client) notMcxd(answer string) error {
	return fmt.Errorf("%s answered with %s: check that it is the HTTP address of mcxd", c.server, answer)
}
