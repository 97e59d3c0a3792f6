package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"mcxd/internal/auth/token"
	"mcxd/internal/config"
	"mcxd/internal/mc/ident"
	"mcxd/internal/node"
)

func newTokenCommand() *cobra.Command {
	var admin bool
	cmd := &cobra.Command{
		Use:   "token ID",
		Short: "Print an access token for a user",
		Long: "Print an access token for all three services, " +
			"signed with the key in the data folder or the database.\n" +
			"The server may be running or not. A bare name such as alice means sip:alice@DOMAIN.",
		Example: "  mcxd token alice\n" +
			"  mcxd token --admin --lifetime 1h sip:operator@mcx.example",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("token takes one user ID, as in: mcxd token alice")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error { return printToken(cmd, args[0], admin) },
	}
	config.AddFlags(cmd.Flags(), "config", "data", "domain", "store", "lifetime")
	cmd.Flags().BoolVar(&admin, "admin", false, "let the bearer manage every document")
	return cmd
}

func printToken(cmd *cobra.Command, id string, admin bool) error {
	cfg, err := loadSettings(cmd)
	if err != nil {
		return err
	}
	user, err := ident.ParseUser(ident.Complete(id, cfg.Domain))
	if err != nil {
		return err
	}
	key, err := node.SigningKey(cmd.Context(), cfg)
	if err != nil {
		return err
	}
	signed, err := key.Issue(token.Grant{User: user, Admin: admin, Lifetime: cfg.Tokens.Lifetime})
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(cmd.OutOrStdout(), signed)
	return err
}
