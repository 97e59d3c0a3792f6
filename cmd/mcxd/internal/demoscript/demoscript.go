// Package demoscript plays the story of mcxd demo, with real clients of a real server.
//
// The story holds only titles and commands. Every other line is what a client or
// the server's log said, and a step that turns out otherwise than told ends the play.
package demoscript

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/client"
	"mcxd/internal/demo"
	"mcxd/internal/mc/ident"
)

const (
	patience = 15 * time.Second
	// quiet is how long no line must come for a step's consequences to count as printed.
	quiet = 40 * time.Millisecond
)

// Target is a server that was started with --demo.
type Target struct{ Domain, SIP, XCAP, AdminToken string }

// Script is one run of the story.
type Script struct {
	wire    bool
	clients map[string]*client.Client
	spoke   chan struct{}

	mu   sync.Mutex
	out  io.Writer
	said map[string]string // by each speaker in this beat; nil outside one
}

// New makes a play that prints to out.
func New(out io.Writer, wire bool) *Script {
	return &Script{out: out, wire: wire, clients: map[string]*client.Client{}, spoke: make(chan struct{}, 1)}
}

// voice prints lines after the name of who says them.
type voice struct {
	play *Script
	name string
}

func (v voice) Write(text []byte) (int, error) {
	p := v.play
	p.mu.Lock()
	defer p.mu.Unlock()
	for line := range strings.Lines(string(text)) {
		fmt.Fprintf(p.out, "  %-6s   %s", v.name, line)
	}
	if p.said != nil {
		p.said[v.name] += string(text)
	}
	select {
	case p.spoke <- struct{}{}:
	default:
	}
	return len(text), nil
}

func (p *Script) narrate(format string, args ...any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	fmt.Fprintf(p.out, format, args...)
}

// Log is for the server. It shows what SIP does not tell a client, which is why a
// group was refused or taken away, and whatever goes wrong.
func (p *Script) Log() zerolog.Logger {
	return zerolog.New(serverLog{voice{p, server}}).Level(zerolog.InfoLevel)
}

type serverLog struct{ voice }

func (l serverLog) Write(line []byte) (int, error) {
	var event struct{ Level, Message, Client, Rule, Reason string }
	switch err := json.Unmarshal(line, &event); {
	case err != nil || event.Level != zerolog.LevelInfoValue:
		return l.voice.Write(line)
	case event.Client != "" && event.Rule != "":
		fmt.Fprintf(l.voice, "log: %s by the rule %s: %s\n", event.Message, event.Rule, event.Reason)
	}
	return len(line), nil
}

// Run plays the story. The clients stay logged on until Close.
func (p *Script) Run(ctx context.Context, stage Target) error {
	if err := storeWarehouse(ctx, stage); err != nil {
		return err
	}
	p.narrate("\n1. Alice, a dispatcher, and two firefighters log on\n")
	for _, user := range demo.Users(stage.Domain) {
		name := ident.URI(user.ID).Name()
		device, err := client.Dial(ctx, client.Config{
			Server: stage.SIP, User: user.ID, Password: user.Password, Timeout: patience, Out: voice{p, name}, Wire: p.wire,
		})
		if err != nil {
			return err
		}
		p.clients[name] = device
		if err := device.LogOn(ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	for i, scene := range story {
		p.narrate("\n%d. %s\n", i+2, scene.title)
		for _, b := range scene.beats {
			if err := p.act(ctx, b, stage.Domain); err != nil {
				return fmt.Errorf("%s: %w", b.who, err)
			}
		}
	}
	return nil
}

func (p *Script) act(ctx context.Context, b beat, domain string) error {
	commands, err := client.Parse(b.command, domain)
	if err != nil {
		return err
	}
	p.narrate("  %-6s > %s\n", b.who, b.command)
	p.listen(map[string]string{})
	defer p.listen(nil)
	switch err := p.clients[b.who].Do(ctx, commands); {
	case b.refused && errors.Is(err, client.ErrRefused):
		fmt.Fprintln(voice{p, b.who}, strings.TrimPrefix(err.Error(), b.command+": "))
	case err != nil:
		return err
	case b.refused:
		return fmt.Errorf("%s should have been refused", b.command)
	}
	for deadline := time.After(patience); ; {
		select {
		case <-p.spoke:
		case <-time.After(quiet):
			if len(p.unheard(b)) == 0 {
				return nil
			}
		case <-deadline:
			return fmt.Errorf("%s: nothing came of it at %v", b.command, p.unheard(b))
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (p *Script) listen(said map[string]string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.said = said
}

func (p *Script) unheard(b beat) (names []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for name, words := range b.hears {
		if !strings.Contains(p.said[name], words) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// Close ends the clients, and the printing.
func (p *Script) Close() {
	p.mu.Lock()
	p.out = io.Discard
	p.mu.Unlock()
	for _, device := range p.clients {
		_ = device.Close() // Its server goes too.
	}
}

func storeWarehouse(ctx context.Context, stage Target) error {
	group := warehouse(stage.Domain)
	request, err := http.NewRequestWithContext(ctx, http.MethodPut, stage.XCAP+"/"+group.Path(group.Members[0].ID), strings.NewReader(group.XML()))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+stage.AdminToken)
	request.Header.Set("Content-Type", "application/vnd.oma.poc.groups+xml")
	request.Close = true
	response, err := (&http.Client{Timeout: patience}).Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusCreated {
		reason, _ := io.ReadAll(io.LimitReader(response.Body, 1<<10))
		return fmt.Errorf("storing the group %s: %s: %s", group.ID, response.Status, reason)
	}
	return nil
}
