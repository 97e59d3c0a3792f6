package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"mcxd/cmd/mcxd/internal/apiclient"
	"mcxd/cmd/mcxd/internal/output"
	"mcxd/internal/config"
)

const (
	serverVariable = "MCXD_SERVER"
	tokenVariable  = "MCXD_TOKEN"
)

func adminCommands() []*cobra.Command {
	return []*cobra.Command{
		newUserCommand(), newGroupCommand(), newRegroupCommand(),
		listCommand("partners", "Show the health of partner systems and other peers", at("partners"), output.Partners),
		newImportCommand(), newExportCommand(), newRestoreCommand(), newValidateCommand(),
	}
}

// parentCommand returns a command that only has subcommands.
func parentCommand(name, short string, subcommands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Aliases: []string{name + "s"}, Short: short}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return fmt.Errorf("%s has no command %q: see %s --help", name, args[0], cmd.CommandPath())
		}
		return cmd.Help()
	}
	cmd.AddCommand(subcommands...)
	return cmd
}

// argsMatchUsage checks the number of arguments against the usage line.
func argsMatchUsage(cmd *cobra.Command, args []string) error {
	words := strings.Fields(cmd.Use)[1:]
	least := len(slices.DeleteFunc(slices.Clone(words), func(word string) bool { return word[0] == '[' }))
	if len(args) < least || len(args) > len(words) && !strings.Contains(cmd.Use, "...") {
		return fmt.Errorf("the usage is %s: see %s --help", cmd.UseLine(), cmd.CommandPath())
	}
	return nil
}

// call is one run of a command, with its arguments and its client of the API.
type call struct {
	*cobra.Command
	client *apiclient.Client
	args   []string
}

// adminCommand prints the result of run, as a table or as JSON.
func adminCommand[T any](use, short string, run func(call) (T, error), table func(T) output.Table) *cobra.Command {
	cmd := apiCommand(use, short, func(c call) error {
		result, err := run(c)
		if err != nil {
			return err
		}
		if c.isSet("json") {
			return output.JSON(c.OutOrStdout(), result)
		}
		return table(result).Write(c.OutOrStdout())
	})
	cmd.Flags().Bool("json", false, "print JSON")
	return cmd
}

// apiCommand returns a command that calls the API.
func apiCommand(use, short string, run func(call) error) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: argsMatchUsage}
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		c := call{Command: cmd, args: args}
		if c.client, err = c.connect(); err != nil {
			return err
		}
		return run(c)
	}
	cmd.Flags().String("server", "", "the server's `URL`, or "+serverVariable+"; by default the --http address")
	cmd.Flags().String("token", "",
		"an admin's access `TOKEN`, or "+tokenVariable+"; by default one is signed with the key in --data or --store")
	config.AddFlags(cmd.Flags(), "config", "data", "domain", "http", "store")
	return cmd
}

func (c call) connect() (*apiclient.Client, error) {
	server := cmp.Or(c.text("server"), os.Getenv(serverVariable))
	token := cmp.Or(c.text("token"), os.Getenv(tokenVariable))
	if server != "" && token != "" {
		return apiclient.New(server, token)
	}
	cfg, err := loadSettings(c.Command)
	if err != nil {
		return nil, err
	}
	return apiclient.Local(c.Context(), cfg, server, token)
}

func loadSettings(cmd *cobra.Command) (*config.Config, error) {
	cfg, warnings, err := config.Load(cmd.Flags(), os.Environ())
	for _, warning := range warnings {
		cmd.PrintErrln("mcxd:", warning)
	}
	return cfg, err
}

func (c call) text(flag string) string { return c.Flag(flag).Value.String() }

func (c call) isSet(flag string) bool { return c.text(flag) == "true" }

// optionalFlag returns a flag's value, or nil if the user has left the flag out.
func optionalFlag[T any](c call, flag string, get func(string) (T, error)) *T {
	value, err := get(flag)
	if err != nil || !c.Flags().Changed(flag) {
		return nil
	}
	return &value
}

func (c call) list(flag string) []string {
	if values := optionalFlag(c, flag, c.Flags().GetStringSlice); values != nil && len(*values) > 0 {
		return *values
	}
	return nil
}

var errNoChange = errors.New("no flag says what to change: see --help")

// route builds the segments of an API path from a command's arguments.
type route func(args []string) []string

// at returns the path of a collection, followed by the first argument if there is one.
func at(collection string, below ...string) route {
	return func(args []string) []string {
		return slices.Concat([]string{collection}, args[:min(1, len(args))], below)
	}
}

func listCommand[T any](use, short string, path route, table func([]T) output.Table) *cobra.Command {
	var limit uint32
	cmd := adminCommand(use, short, func(c call) ([]T, error) {
		request := apiclient.To(http.MethodGet, path(c.args)...)
		request.Query.Set("q", c.text("filter"))
		return apiclient.List[T](c.Context(), c.client, request, int(limit))
	}, table)
	cmd.Flags().String("filter", "", "only those whose ID or name has the `TEXT`")
	cmd.Flags().Uint32Var(&limit, "limit", 0, "at most `N`")
	return cmd
}

func showCommand[T any](short, collection string, table func(T) output.Table) *cobra.Command {
	return adminCommand("show ID", short, func(c call) (T, error) {
		return apiclient.Do[T](c.Context(), c.client, apiclient.To(http.MethodGet, collection, c.args[0]))
	}, table)
}

// done is the result of a command that has nothing else to show.
type done struct {
	ID     string `json:"id"`
	Result string `json:"result"`
}

func (d done) table() output.Table { return output.Line("%s: %s", d.ID, d.Result) }

func deleteCommand(short, collection, result string) *cobra.Command {
	return adminCommand("delete ID", short, func(c call) (done, error) {
		request := apiclient.To(http.MethodDelete, collection, c.args[0])
		_, err := apiclient.Do[apiclient.None](c.Context(), c.client, request)
		return done{c.args[0], result}, err
	}, done.table)
}

// patch sends a change, unless it is empty.
func patch[Out, Change any](c call, collection string, change *Change) (out Out, err error) {
	if reflect.ValueOf(change).Elem().IsZero() {
		return out, errNoChange
	}
	request := apiclient.To(http.MethodPatch, collection, c.args[0])
	request.IfMatch = c.text("if-match")
	return apiclient.Call[Out](c.Context(), c.client, request, change)
}

func addIfMatch(cmd *cobra.Command) {
	cmd.Flags().String("if-match", "", "refuse unless its etag, as show --json prints it, is still `ETAG`")
}
