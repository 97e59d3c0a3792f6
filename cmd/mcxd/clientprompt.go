package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/term"

	"mcxd/cmd/mcxd/internal/output"
	"mcxd/internal/client"
	"mcxd/internal/mc/ident"
)

// untilHangUp is untilSignal for a command that must also clean up when its terminal closes.
func untilHangUp() (context.Context, context.CancelFunc) {
	if signal.Ignored(syscall.SIGHUP) { // as by nohup
		return context.WithCancel(untilSignal())
	}
	return signal.NotifyContext(untilSignal(), syscall.SIGHUP)
}

// screen is where a client writes. While there is a prompt, its output goes above that.
type screen struct {
	mu  sync.Mutex
	out io.Writer
}

func newScreen(out io.Writer) *screen { return &screen{out: out} }

func (s *screen) Write(text []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.out.Write(text)
}

func (s *screen) swap(out io.Writer) (earlier io.Writer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	earlier, s.out = s.out, out
	return earlier
}

// runInput runs the commands on standard input. A script ends at its first
// failure. At a prompt the error is printed, and the user can go on.
func (s *screen) runInput(ctx context.Context, mc *client.Client, user ident.User) error {
	do := func(line string) error {
		if strings.TrimSpace(line) == "help" {
			_, err := io.WriteString(s, client.Help())
			return err
		}
		commands, err := client.Parse(line, user.Domain())
		if err != nil {
			return err
		}
		return mc.Do(ctx, commands)
	}
	if !output.IsTerminal(os.Stdin) || !output.IsTerminal(os.Stdout) {
		return runScript(ctx, do)
	}
	fmt.Fprintln(s, "help lists the commands, and quit or Ctrl-D logs off")
	prompt := term.NewTerminal(struct {
		io.Reader
		io.Writer
	}{os.Stdin, os.Stdout}, ident.URI(user).Name()+"> ")
	for ctx.Err() == nil {
		line, err := s.readLine(ctx, prompt)
		if err != nil {
			fmt.Fprintln(s)
			return endOfInput(err)
		}
		if err := do(line); errors.Is(err, client.ErrQuit) {
			break
		} else if err != nil {
			fmt.Fprintln(s, oneLine(err.Error()))
		}
	}
	return nil
}

// readLine puts the terminal in raw mode only while it reads, so that Ctrl-C can end a command.
func (s *screen) readLine(ctx context.Context, prompt *term.Terminal) (string, error) {
	input := int(os.Stdin.Fd())
	state, err := term.MakeRaw(input)
	if err != nil {
		return "", err
	}
	defer term.Restore(input, state) //nolint:errcheck // Nothing more could be done.
	if width, height, err := term.GetSize(input); err == nil && width > 0 {
		_ = prompt.SetSize(width, height) // It fails only if writing does.
	}
	defer s.swap(s.swap(prompt))
	return interruptible(ctx, prompt.ReadLine)
}

func runScript(ctx context.Context, do func(line string) error) error {
	input := bufio.NewReader(os.Stdin)
	for number := 1; ; number++ {
		line, readErr := interruptible(ctx, func() (string, error) { return input.ReadString('\n') })
		if err := do(strings.TrimPrefix(line, "\uFEFF")); err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
		if readErr != nil {
			return endOfInput(readErr)
		}
	}
}

// interruptible returns io.EOF when the context ends. A read of standard input
// cannot be cancelled, so that one is left to end with the process.
func interruptible(ctx context.Context, read func() (string, error)) (string, error) {
	var line string
	done := make(chan error, 1)
	go func() {
		var err error
		line, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return line, err
	case <-ctx.Done():
		return "", io.EOF
	}
}

func endOfInput(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
