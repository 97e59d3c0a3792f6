// Package client is one MC device, for any server: what mcxd client runs.
//
// Commands run one at a time, and each returns when its outcome is known. What
// the server sends is answered and told as it arrives, in plain words. The device
// has no media, and sends everything to one next hop.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"
	"unicode"

	"mcxd/internal/lib/ttl"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
)

// Config says who the device is and where its server is.
type Config struct {
	Server   string // host, and perhaps a port
	Protocol transport.Protocol
	TLS      *tls.Config // nil for the system's roots

	Service service.ID
	User    ident.User // the MC ID. Its domain completes bare names
	// These have defaults: User, sip:SERVICE@DOMAIN and a new UUID.
	Identity, PSI ident.URI
	ID            ident.Client

	Token              string
	Password, AuthName string // for digest. The name defaults to the user part of Identity
	Assert             bool   // send P-Asserted-Identity, as a core would

	Timeout time.Duration // for each answer
	Out     io.Writer     // is given whole lines
	Wire    bool          // also write each message to Out
}

// Client is a device. Its methods are for one goroutine.
type Client struct {
	config Config
	layer  *transport.Layer
	flow   transport.Flow
	heard  *ttl.Map[string, struct{}] // the transactions of the requests that were told

	registration dialog
	refresher    sync.WaitGroup
	stopRefresh  context.CancelFunc // nil until it is registered
	tags         map[string]string  // the entity-tag of each event's publication
	position     *geo.Point

	printing sync.Mutex

	mu       sync.Mutex
	changed  chan struct{}                   // closed and replaced when anything below changes
	pending  map[string]chan *sipmsg.Message // by branch
	acks     map[string][]byte               // the ACK of each INVITE, by Call-ID
	route    []string                        // the Service-Route
	watches  map[string]*watch               // by Call-ID
	own      ownState
	regroups map[ident.Group]bool // those that it is in by way of a constituent
	receipts int
	lost     error
}

// Dial opens the device's sockets, and its connection if it needs one.
func Dial(ctx context.Context, config Config) (*Client, error) {
	config.Identity = cmp.Or(config.Identity, ident.URI(config.User))
	config.PSI = cmp.Or(config.PSI, ident.URI("sip:"+config.Service.String()+"@"+config.User.Domain()))
	config.ID = cmp.Or(config.ID, newClientID())
	config.AuthName = cmp.Or(config.AuthName, config.Identity.Name())
	c := &Client{
		config: config, heard: ttl.NewMap[string, struct{}](time.Minute, 1<<12), tags: map[string]string{},
		changed: make(chan struct{}), pending: map[string]chan *sipmsg.Message{}, acks: map[string][]byte{},
		watches: map[string]*watch{}, regroups: map[ident.Group]bool{},
	}
	c.registration = c.newDialog(config.Identity)
	c.registration.target = "sip:" + cmp.Or(config.Identity.Domain(), config.User.Domain())
	return c, c.connect(ctx)
}

// Close frees the sockets. It does not log off.
func (c *Client) Close() error {
	c.endRefresh()
	c.update(func() { c.lost = errors.New("the client is closed") })
	return c.layer.Close()
}

// update changes the shared state, and wakes whoever waits for it.
func (c *Client) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
	close(c.changed)
	c.changed = make(chan struct{})
}

// await returns when holds does, which it calls with the state locked.
func (c *Client) await(ctx context.Context, holds func() bool) error {
	for {
		c.mu.Lock()
		done, changed, lost := holds(), c.changed, c.lost
		c.mu.Unlock()
		switch {
		case done:
			return nil
		case lost != nil:
			return lost
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// expect is await for something that the server owes.
func (c *Client) expect(ctx context.Context, what string, holds func() bool) error {
	ctx, cancel := context.WithTimeoutCause(ctx, c.config.Timeout,
		fmt.Errorf("the server accepted the request, but sent no %s within %s", what, c.config.Timeout))
	defer cancel()
	return c.await(ctx, holds)
}

func (c *Client) say(format string, args ...any) { c.print(printable(fmt.Sprintf(format, args...))) }

func (c *Client) print(lines string) {
	c.printing.Lock()
	defer c.printing.Unlock()
	_, _ = io.WriteString(c.config.Out, lines+"\n") // The device works on without a reader.
}

// printable keeps a peer's text from steering the terminal or forging a line.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text)
}

// names writes IDs as they can be typed, bare in the user's own domain.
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
