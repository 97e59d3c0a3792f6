// Package client is an MC client for any server. It is what mcxd client and mcxd demo run.
//
// A Client runs one Command at a time, and each returns when its outcome is known. The client
// answers the server's requests as they arrive, and prints what each one means. It has no media,
// and sends every request to one next hop.
//
// The SIP layers are sipgo's, so that the client does not share the mistakes of the server's own
// stack. A userAgent holds sipgo's transports and transactions, with the sockets beneath them. The
// Client is the core above it: it keeps the dialogs, the registration and the subscriptions.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"

	"mcxd/internal/lib/mask"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// Config says who the client is and where its server is.
type Config struct {
	Server    string      // host, and perhaps a port
	Transport Transport   // UDP if empty
	TLS       *tls.Config // nil for the system's roots

	Service service.ID
	User    ident.User // the MC ID. Its domain completes bare names
	// These have defaults: User, sip:SERVICE@DOMAIN and a new UUID.
	Identity, PSI ident.URI
	ID            ident.Client

	Token              string
	Password, AuthName string // for digest. The name defaults to the user part of Identity
	Assert             bool   // send P-Asserted-Identity, as an IMS core would

	Timeout time.Duration // for each response
	Out     io.Writer     // receives whole lines
	Wire    bool          // also write each message to Out
}

// Client is one MC client. Its methods are for one goroutine.
type Client struct {
	config Config
	agent  *userAgent
	tag    string // for the To header of responses outside a dialog

	registration dialog
	refresher    sync.WaitGroup
	stopRefresh  context.CancelFunc // nil until it is registered
	entityTags   map[string]string  // of each event's publication
	position     *geo.Point

	printing sync.Mutex

	mu            sync.Mutex
	changed       chan struct{} // closed and replaced when anything below changes
	serviceRoute  []string
	subscriptions map[string]*subscription // by Call-ID
	own           ownState
	regroups      map[ident.Group]bool // true if the user is affiliated through a constituent group
	receipts      int
	failure       error // why the client cannot go on
}

// Dial opens the client's sockets, and its connection if it needs one.
func Dial(ctx context.Context, config Config) (*Client, error) {
	config.Identity = cmp.Or(config.Identity, ident.URI(config.User))
	config.PSI = cmp.Or(config.PSI, ident.URI("sip:"+config.Service.String()+"@"+config.User.Domain()))
	config.ID = cmp.Or(config.ID, newClientID())
	config.AuthName = cmp.Or(config.AuthName, config.Identity.Name())
	config.Transport = cmp.Or(config.Transport, UDP)
	c := &Client{
		config: config, tag: newTag(), entityTags: map[string]string{}, changed: make(chan struct{}),
		subscriptions: map[string]*subscription{}, regroups: map[ident.Group]bool{},
	}
	c.registration = c.newDialog(config.Identity)
	c.registration.target = "sip:" + cmp.Or(config.Identity.Domain(), config.User.Domain())
	var trace tracer
	if config.Wire {
		trace = c.printMessage
	}
	var err error
	if c.agent, err = newUserAgent(config, c, trace); err != nil {
		return nil, err
	}
	if err := c.agent.start(ctx, config); err != nil {
		return nil, errors.Join(err, c.agent.close())
	}
	return c, nil
}

var errClosed = errors.New("the client is closed")

// Close frees the sockets. It does not log off.
func (c *Client) Close() error {
	c.endRefresh()
	c.update(func() { c.failure = errClosed })
	return c.agent.close()
}

func (c *Client) disconnected(reason error) {
	c.update(func() { c.failure = cmp.Or(c.failure, reason) })
}

// update changes the shared state, and wakes the callers of await.
func (c *Client) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
	close(c.changed)
	c.changed = make(chan struct{})
}

// await waits until holds returns true. It calls holds with the state locked.
func (c *Client) await(ctx context.Context, holds func() bool) error {
	for {
		c.mu.Lock()
		done, changed, failure := holds(), c.changed, c.failure
		c.mu.Unlock()
		switch {
		case done:
			return nil
		case failure != nil:
			return failure
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// expect is await with a timeout, for a request that the server must send.
func (c *Client) expect(ctx context.Context, what string, holds func() bool) error {
	ctx, cancel := context.WithTimeoutCause(ctx, c.config.Timeout,
		fmt.Errorf("the server accepted the request, but sent no %s within %s", what, c.config.Timeout))
	defer cancel()
	return c.await(ctx, holds)
}

func (c *Client) printf(format string, args ...any) { c.print(printable(fmt.Sprintf(format, args...))) }

// printMessage prints a SIP message with its secrets masked.
func (c *Client) printMessage(sent bool, message []byte) {
	message = slices.Clone(message)
	mask.Mask(message)
	direction := "< "
	if sent {
		direction = "> "
	}
	var text strings.Builder
	for line := range strings.Lines(strings.TrimSpace(string(message))) {
		text.WriteString(strings.TrimRight(direction+printable(line), " ") + "\n")
	}
	if text.Len() > 0 { // not a keep-alive
		c.print(text.String())
	}
}

func (c *Client) print(lines string) {
	c.printing.Lock()
	defer c.printing.Unlock()
	_, _ = io.WriteString(c.config.Out, lines+"\n") // The client goes on if its output is closed.
}

// printable keeps a peer's text from controlling the terminal or forging a line.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text)
}

// names lists IDs as a user would type them: without scheme and domain if they are in the user's own domain.
func names[ID ~string](c *Client, ids ...ID) string {
	if len(ids) == 0 {
		return "none"
	}
	short := make([]string, len(ids))
	for i, id := range ids {
		short[i] = string(id)
		if name, own := strings.CutSuffix(short[i], "@"+c.config.User.Domain()); own {
			short[i] = strings.TrimPrefix(name, "sip:")
		}
	}
	return strings.Join(short, ", ")
}
