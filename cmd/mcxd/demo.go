package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"mcxd/cmd/mcxd/internal/demoscript"
	"mcxd/cmd/mcxd/internal/output"
	"mcxd/internal/auth/token"
	"mcxd/internal/config"
	"mcxd/internal/demo"
	"mcxd/internal/node"
)

func newDemoCommand() *cobra.Command {
	var exit, wire bool
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Start a server and play a short incident on it",
		Long: "Start a server on loopback with a temporary data folder, and play an incident with three MC clients.\n" +
			"On a terminal it then serves until Ctrl-C. It reads no settings, and leaves nothing behind.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := untilHangUp()
			defer stop()
			return runDemo(ctx, cmd.OutOrStdout(), wire, !exit && output.IsTerminal(os.Stdout))
		},
	}
	cmd.Flags().BoolVar(&exit, "exit", false, "exit after the incident, even on a terminal")
	cmd.Flags().BoolVar(&wire, "wire", false, "show each SIP message")
	return cmd
}

func runDemo(ctx context.Context, out io.Writer, wire, stay bool) (err error) {
	folder, err := os.MkdirTemp("", "mcxd-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(folder)
	play := demoscript.New(out, wire)
	server, err := startDemoServer(folder, play.Log())
	if err != nil { // The usual ports are taken, or else this fails too and says why.
		server, err = startDemoServer(folder, play.Log(), "MCXD_SIP=127.0.0.1:0", "MCXD_HTTP=127.0.0.1:0")
	}
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, server.stop()) }()
	key, err := node.SigningKey(ctx, server.config)
	if err != nil {
		return err
	}
	dispatcher := demo.Users(config.DefaultDomain)[0]
	admin, err := key.Issue(token.Grant{User: dispatcher.ID, Admin: true, Lifetime: time.Minute})
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "mcxd is serving SIP at %s and XCAP at %s\n", server.sip, server.xcap)
	defer play.Close()
	if err := play.Run(ctx, demoscript.Target{Domain: config.DefaultDomain, SIP: server.sip.String(), XCAP: server.xcap, AdminToken: admin}); err != nil {
		return err
	}
	fmt.Fprintf(out, "\nThe console is at %s/ (log in as alice with the password %s)\n", strings.TrimSuffix(server.xcap, "/xcap-root"), dispatcher.Password)
	if !stay {
		fmt.Fprintln(out, "The server stops now. On a terminal and without --exit, it goes on serving.")
		return nil
	}
	fmt.Fprintf(out, "Join in from another terminal:\n  %s\nCtrl-C ends the demo.\n", node.ClientCommand(server.config, server.sip, shellCommand(os.Args[0])))
	<-ctx.Done()
	return nil
}

type demoServer struct {
	config *config.Config
	sip    netip.AddrPort
	xcap   string
	stop   func() error
}

// startDemoServer returns once the server is ready, and learns its ports from its banner.
func startDemoServer(folder string, log zerolog.Logger, variables ...string) (*demoServer, error) {
	cfg, _, err := config.Load(nil, append(variables, "MCXD_DEMO=true", "MCXD_DATA="+folder))
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	banner, bannerEnd := io.Pipe()
	ended := make(chan error, 1)
	go func() {
		ended <- node.Run(ctx, cfg, node.Options{Log: log, Banner: bannerEnd})
		bannerEnd.Close()
	}()
	server := &demoServer{config: cfg, stop: func() error {
		cancel()
		return <-ended
	}}
	// The banner is one write, which one read of this size takes whole.
	for lines := bufio.NewScanner(bufio.NewReaderSize(banner, 1<<16)); lines.Scan(); {
		switch words := append(strings.Fields(lines.Text()), "", ""); words[0] {
		case "SIP":
			server.sip = netip.MustParseAddrPort(words[1])
		case "XCAP":
			server.xcap = words[1]
			return server, nil
		}
	}
	return nil, cmp.Or(server.stop(), errors.New("the server ended before it was ready"))
}
