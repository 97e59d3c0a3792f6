// Package demoscript runs the scenario of mcxd demo, with real clients of a real server.
//
// The scenario is a list of sections, each with a title and steps. A step is one user's
// command and the output that it should cause. Every other line comes from a client or
// from the server's log, and a step with an unexpected result ends the run with an error.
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
	timeout = 15 * time.Second
	// quiet is the time without output after which a step counts as finished.
	quiet = 40 * time.Millisecond
)

// Target is a server that was started with --demo.
type Target struct{ Domain, SIP, XCAP, AdminToken string }

// Script is one run of the scenario.
type Script struct {
	wire    bool
	clients map[string]*client.Client
	printed chan struct{}

	mu     sync.Mutex
	out    io.Writer
	output map[string]string // the output of the current step, by user; nil between steps
}

// New returns a script that prints to out.
func New(out io.Writer, wire bool) *Script {
	return &Script{out: out, wire: wire, clients: map[string]*client.Client{}, printed: make(chan struct{}, 1)}
}

// prefixWriter prints each line after the name of a user, or of the server.
type prefixWriter struct {
	script *Script
	name   string
}

func (w prefixWriter) Write(text []byte) (int, error) {
	s := w.script
	s.mu.Lock()
	defer s.mu.Unlock()
	for line := range strings.Lines(string(text)) {
		fmt.Fprintf(s.out, "  %-6s   %s", w.name, line)
	}
	if s.output != nil {
		s.output[w.name] += string(text)
	}
	select {
	case s.printed <- struct{}{}:
	default:
	}
	return len(text), nil
}

func (s *Script) printf(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fmt.Fprintf(s.out, format, args...)
}

// Log returns the logger for the server. It prints warnings and errors, and the reason
// for a refused or removed affiliation, which SIP does not report to a client.
func (s *Script) Log() zerolog.Logger {
	return zerolog.New(serverLog{prefixWriter{s, server}}).Level(zerolog.InfoLevel)
}

type serverLog struct{ prefixWriter }

func (l serverLog) Write(line []byte) (int, error) {
	var event struct{ Level, Message, Client, Rule, Reason string }
	switch err := json.Unmarshal(line, &event); {
	case err != nil || event.Level != zerolog.LevelInfoValue:
		return l.prefixWriter.Write(line)
	case event.Client != "" && event.Rule != "":
		fmt.Fprintf(l.prefixWriter, "log: %s by the rule %s: %s\n", event.Message, event.Rule, event.Reason)
	}
	return len(line), nil
}

// Run runs the scenario. The clients stay logged on until Close.
func (s *Script) Run(ctx context.Context, target Target) error {
	if err := storeWarehouse(ctx, target); err != nil {
		return err
	}
	s.printf("\n1. Alice, a dispatcher, and two firefighters log on\n")
	for _, user := range demo.Users(target.Domain) {
		name := ident.URI(user.ID).Name()
		mc, err := client.Dial(ctx, client.Config{
			Server: target.SIP, User: user.ID, Password: user.Password, Timeout: timeout,
			Out: prefixWriter{s, name}, Wire: s.wire,
		})
		if err != nil {
			return err
		}
		s.clients[name] = mc
		if err := mc.LogOn(ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	for i, section := range scenario {
		s.printf("\n%d. %s\n", i+2, section.title)
		for _, st := range section.steps {
			if err := s.runStep(ctx, st, target.Domain); err != nil {
				return fmt.Errorf("%s: %w", st.actor, err)
			}
		}
	}
	return nil
}

func (s *Script) runStep(ctx context.Context, st step, domain string) error {
	commands, err := client.Parse(st.command, domain)
	if err != nil {
		return err
	}
	s.printf("  %-6s > %s\n", st.actor, st.command)
	s.collect(map[string]string{})
	defer s.collect(nil)
	switch err := s.clients[st.actor].Do(ctx, commands); {
	case st.refused && errors.Is(err, client.ErrRefused):
		fmt.Fprintln(prefixWriter{s, st.actor}, strings.TrimPrefix(err.Error(), st.command+": "))
	case err != nil:
		return err
	case st.refused:
		return fmt.Errorf("%s should have been refused", st.command)
	}
	for deadline := time.After(timeout); ; {
		select {
		case <-s.printed:
		case <-time.After(quiet):
			if len(s.missingOutput(st)) == 0 {
				return nil
			}
		case <-deadline:
			return fmt.Errorf("%s: nothing came of it at %v", st.command, s.missingOutput(st))
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *Script) collect(output map[string]string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.output = output
}

func (s *Script) missingOutput(st step) (names []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, text := range st.expect {
		if !strings.Contains(s.output[name], text) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// Close closes the clients, and stops the output.
func (s *Script) Close() {
	s.mu.Lock()
	s.out = io.Discard
	s.mu.Unlock()
	for _, mc := range s.clients {
		_ = mc.Close() // The server stops too, so there is no need to log off.
	}
}

func storeWarehouse(ctx context.Context, target Target) error {
	group := warehouse(target.Domain)
	address := target.XCAP + "/" + group.Path(group.Members[0].ID)
	request, err := http.NewRequestWithContext(ctx, http.MethodPut, address, strings.NewReader(group.XML()))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+target.AdminToken)
	request.Header.Set("Content-Type", "application/vnd.oma.poc.groups+xml")
	request.Close = true
	response, err := (&http.Client{Timeout: timeout}).Do(request)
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
