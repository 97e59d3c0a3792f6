package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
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
		Long: "Start a server on loopback with a temporary data folder, " +
			"and play an incident with three MC clients.\n" +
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
	defer configureProcess()()
	server, cfg, err := startDemoServer(folder, play.Log())
	if err != nil { // The usual ports may be in use. Any other failure repeats, and is reported.
		server, cfg, err = startDemoServer(folder, play.Log(), "MCXD_SIP=127.0.0.1:0", "MCXD_HTTP=127.0.0.1:0")
	}
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, server.Close()) }()
	sip, xcap := server.Addrs().SIP, server.Addrs().XCAPRoot()
	dispatcher := demo.Users(config.DefaultDomain)[0]
	admin, err := server.Key().Issue(token.Grant{User: dispatcher.ID, Admin: true, Lifetime: time.Minute})
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "mcxd is serving SIP at %s and XCAP at %s\n", sip, xcap)
	defer play.Close()
	target := demoscript.Target{Domain: config.DefaultDomain, SIP: sip.String(), XCAP: xcap, AdminToken: admin}
	if err := play.Run(ctx, target); err != nil {
		return err
	}
	fmt.Fprintf(out, "\nThe console is at %s/ (log in as alice with the password %s)\n",
		strings.TrimSuffix(xcap, "/xcap-root"), dispatcher.Password)
	if !stay {
		fmt.Fprintln(out, "The server stops now. On a terminal and without --exit, it goes on serving.")
		return nil
	}
	fmt.Fprintf(out, "Join in from another terminal:\n  %s\nCtrl-C ends the demo.\n",
		node.ClientCommand(cfg, sip, shellCommand(os.Args[0])))
	<-ctx.Done()
	return nil
}

// startDemoServer starts a node with the demo's users, and the MCXD_* variables as its only other settings.
func startDemoServer(folder string, log zerolog.Logger, variables ...string) (*node.Node, *config.Config, error) {
	cfg, _, err := config.Load(nil, append(variables, "MCXD_DEMO=true", "MCXD_DATA="+folder))
	if err != nil {
		return nil, nil, err
	}
	server, err := node.Start(context.Background(), cfg, node.Options{Log: log})
	return server, cfg, err
}
