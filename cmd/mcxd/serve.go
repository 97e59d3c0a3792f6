package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"sync"
	"syscall"

	"github.com/spf13/cobra"

	"mcxd/internal/config"
	"mcxd/internal/node"
)

func newServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the server",
		Long: "Run the server until SIGINT or SIGTERM. SIGHUP reloads its certificates.\n\n" +
			"Flags override MCXD_* variables, which override the YAML file.\n" +
			"docs/configuration.md lists every setting.",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return fmt.Errorf("serve takes only flags, not %q: see mcxd serve --help", args[0])
			}
			return nil
		},
		RunE: serve,
	}
	config.AddFlags(cmd.Flags(),
		"demo", "config", "data", "domain", "sip", "http", "trust", "role", "gms", "mcserver", "partner", "store")
	return cmd
}

func serve(cmd *cobra.Command, _ []string) error {
	// A SIGHUP that comes while the node starts is kept until it has.
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	cfg, warnings, err := config.Load(cmd.Flags(), os.Environ())
	if err != nil {
		return err
	}
	log := node.NewLogger(cfg.Log, cmd.ErrOrStderr())
	for _, warning := range warnings {
		log.Warn().Msg(warning)
	}
	defer configureProcess()()
	server, err := node.Start(untilSignal(), cfg, node.Options{Log: log})
	if err != nil {
		return err
	}
	go func() {
		for range reload {
			server.ReloadCertificates()
		}
	}()
	if _, err = io.WriteString(cmd.OutOrStdout(), server.Banner(shellCommand(os.Args[0]))); err == nil {
		err = server.Wait()
	}
	return errors.Join(err, server.Close())
}

// configureProcess makes the process-wide settings of a server. Call it before
// node.Start, since the tuned collector also loads the store faster.
func configureProcess() (stop func()) {
	// The OpenID Connect library writes to the default logger, which ignores our format and level.
	slog.SetDefault(slog.New(slog.DiscardHandler))
	ctx, cancel := context.WithCancel(context.Background())
	var tuning sync.WaitGroup
	tuning.Go(func() { node.TuneGC(ctx) })
	return func() {
		cancel()
		tuning.Wait()
	}
}

// untilSignal returns a context that ends at the first SIGINT or SIGTERM.
// A second signal ends the process.
func untilSignal() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-signals
		cancel()
		<-signals
		os.Exit(1)
	}()
	return ctx
}

// go run starts a program from its work folder or from the build cache.
var builtByGoRun = regexp.MustCompile(`/(go-build\d+/b\d+/exe|[0-9a-f]{64}-d)/[^/]+$`)

// shellCommand is what the user types to start this program again.
func shellCommand(program string) string {
	if builtByGoRun.MatchString(filepath.ToSlash(program)) {
		return "go run ./cmd/mcxd"
	}
	return node.ShellQuote(program)
}
