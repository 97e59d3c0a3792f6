package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"mcxd/cmd/mcxd/internal/output"
	"mcxd/internal/client"
	"mcxd/internal/config"
	"mcxd/internal/demo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

func clientCommands() []*cobra.Command { return []*cobra.Command{newClientCommand(), newDemoCommand()} }

// clientFlags holds the configuration that flags set directly, and the flags that must be parsed first.
type clientFlags struct {
	config client.Config
	login  client.Login

	domain, service, protocol, identity, psi, id string
	passwordFile, tokenFile, ca, cert, key       string
	stay                                         bool
}

func newClientCommand() *cobra.Command {
	f := &clientFlags{}
	cmd := &cobra.Command{
		Use:   "client USER [COMMAND...]",
		Short: "Act as an MC client of any server",
		Long: "Log on as USER, run the commands, and log off. Without commands, read them from a prompt or a pipe.\n" +
			"A bare name such as bob means sip:bob@DOMAIN. The exit status is 1 if a command fails.\n\nCommands:\n" +
			strings.TrimRight(client.Help(), "\n"),
		Example: "  mcxd client alice --password alice-demo watch fire-north wait\n" +
			"  mcxd client bob --password bob-demo affiliate fire-north position 48.86 2.29 alert fire-north\n" +
			"  mcxd client bob --login http://127.0.0.1:8080 --wire",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("client needs a user, as in: mcxd client bob --password bob-demo")
			}
			return nil
		},
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.config.Server, "server", config.DefaultSIP, "`ADDRESS` of the SIP server or proxy")
	flags.StringVar(&f.protocol, "transport", "udp", "`PROTOCOL`: udp, tcp or tls")
	flags.StringVar(&f.domain, "domain", config.DefaultDomain, "`DOMAIN` of USER, if that has none")
	flags.StringVar(&f.service, "service", "mcptt", "`SERVICE`: mcptt, mcvideo or mcdata")
	flags.StringVar(&f.psi, "psi", "", "`URI` of the service (default sip:SERVICE@DOMAIN)")
	flags.StringVar(&f.identity, "identity", "", "SIP identity, if that is another `URI` than USER")
	flags.StringVar(&f.id, "client-id", "", "`URN` of the device (default a new UUID)")
	flags.StringVar(&f.config.Password, "password", "",
		"`PASSWORD` for digest and for --login; asked for on a terminal if nothing else is given")
	flags.StringVar(&f.passwordFile, "password-file", "", "`FILE` that holds the password")
	flags.StringVar(&f.config.AuthName, "auth-name", "",
		"user `NAME` for digest (default the user part of the SIP identity)")
	flags.StringVar(&f.config.Token, "token", "", "access `TOKEN`")
	flags.StringVar(&f.tokenFile, "token-file", "", "`FILE` that holds the token")
	flags.StringVar(&f.login.Issuer, "login", "",
		"get a token from the OpenID Connect issuer at this `URL`, by the password or else a browser")
	flags.StringVar(&f.login.ClientID, "login-client", demo.ClientID, "client `ID` for --login")
	flags.StringVar(&f.login.Redirect, "login-redirect", demo.RedirectURI, "redirect `URI` for --login")
	flags.BoolVar(&f.config.Assert, "assert", false, "send P-Asserted-Identity, for a server that trusts this address")
	flags.StringVar(&f.ca, "ca", "", "PEM `FILE` with the roots for TLS and HTTPS (default the system's)")
	flags.StringVar(&f.cert, "cert", "", "PEM `FILE` with a client certificate")
	flags.StringVar(&f.key, "key", "", "PEM `FILE` with its key")
	flags.DurationVar(&f.config.Timeout, "timeout", 10*time.Second, "`DURATION` to wait for each answer")
	flags.BoolVar(&f.stay, "stay", false,
		"exit without logging off, so that affiliations last as long as the registration")
	flags.BoolVar(&f.config.Wire, "wire", false, "show each SIP message, with secrets masked")
	cmd.MarkFlagsMutuallyExclusive("token", "token-file", "login")
	cmd.MarkFlagsMutuallyExclusive("password", "password-file")
	cmd.MarkFlagsRequiredTogether("cert", "key")
	return cmd
}

func (f *clientFlags) run(cmd *cobra.Command, args []string) error {
	if err := cmp.Or(f.readNames(args[0]), f.readTLS()); err != nil {
		return err
	}
	commands, err := client.Parse(strings.Join(args[1:], " "), f.config.User.Domain())
	if err != nil {
		return err
	}
	if err := f.readSecrets(cmd); err != nil {
		return err
	}
	ctx, stop := untilHangUp()
	defer stop()
	screen := newScreen(cmd.OutOrStdout())
	f.config.Out = screen
	if err := f.logIn(ctx, args[0]); err != nil {
		return fmt.Errorf("login: %w", err)
	}
	mc, err := client.Dial(ctx, f.config)
	if err != nil {
		return err
	}
	defer mc.Close()
	if err = mc.LogOn(ctx); err == nil && len(commands) > 0 {
		err = mc.Do(ctx, commands)
	} else if err == nil {
		err = screen.runInput(ctx, mc, f.config.User)
	}
	if errors.Is(err, client.ErrQuit) {
		err = nil
	}
	if f.stay {
		return err
	}
	return cmp.Or(err, mc.LogOff(context.WithoutCancel(ctx)))
}

func (f *clientFlags) readNames(user string) (err error) {
	d := &f.config
	if d.User, err = ident.ParseUser(ident.Complete(user, f.domain)); err != nil {
		return err
	}
	if d.Service, err = service.Parse(f.service); err != nil {
		return err
	}
	d.Transport = client.Transport(strings.ToUpper(f.protocol))
	switch {
	case !slices.Contains([]client.Transport{client.UDP, client.TCP, client.TLS}, d.Transport):
		return fmt.Errorf("--transport is %q: use udp, tcp or tls", f.protocol)
	case d.Timeout <= 0:
		return errors.New("--timeout must be a duration such as 10s")
	case d.User.Domain() == "":
		return errors.New("the user must be a SIP URI, or a name such as bob")
	}
	for _, flag := range []struct {
		name, text string
		uri        *ident.URI
	}{{"identity", f.identity, &d.Identity}, {"psi", f.psi, &d.PSI}} {
		if flag.text == "" {
			continue
		}
		if *flag.uri, err = ident.ParseURI(ident.Complete(flag.text, d.User.Domain())); err != nil {
			return fmt.Errorf("--%s: %w", flag.name, err)
		}
	}
	if f.id != "" {
		d.ID, err = ident.ParseClient(f.id)
	}
	return err
}

func (f *clientFlags) readTLS() error {
	f.config.TLS = &tls.Config{MinVersion: tls.VersionTLS12}
	if f.ca != "" {
		roots, err := os.ReadFile(f.ca)
		if err != nil {
			return fmt.Errorf("--ca: %w", err)
		}
		if f.config.TLS.RootCAs = x509.NewCertPool(); !f.config.TLS.RootCAs.AppendCertsFromPEM(roots) {
			return fmt.Errorf("--ca: %s has no PEM certificate", f.ca)
		}
	}
	if f.cert != "" {
		own, err := tls.LoadX509KeyPair(f.cert, f.key)
		if err != nil {
			return fmt.Errorf("--cert and --key: %w", err)
		}
		f.config.TLS.Certificates = []tls.Certificate{own}
	}
	return nil
}

func (f *clientFlags) readSecrets(cmd *cobra.Command) error {
	d := &f.config
	for secret, path := range map[*string]string{&d.Password: f.passwordFile, &d.Token: f.tokenFile} {
		if path == "" {
			continue
		}
		text, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		*secret = output.SecretIn(text)
	}
	if d.Password+d.Token+f.login.Issuer != "" || d.Assert || !output.IsTerminal(os.Stdin) {
		return nil
	}
	cmd.PrintErrf("Password of %s: ", d.User)
	typed, err := term.ReadPassword(int(os.Stdin.Fd()))
	cmd.PrintErrln()
	d.Password = string(typed)
	return err
}

// logIn gets a token, and also the MC ID, which may differ from the login name.
func (f *clientFlags) logIn(ctx context.Context, name string) (err error) {
	l, d := f.login, &f.config
	if l.Issuer == "" {
		return nil
	}
	l.Service, l.Name, l.Password = d.Service, name, d.Password
	l.TLS, l.Timeout, l.Out = d.TLS.Clone(), d.Timeout, d.Out
	if d.Token, d.User, err = l.Run(ctx); err == nil {
		_, err = fmt.Fprintln(d.Out, "logged in at", l.Issuer)
	}
	return err
}
