package main

import (
	"fmt"
	"net/http"
	"strconv"

	"github.com/spf13/cobra"

	"mcxd/cmd/mcxd/internal/apiclient"
	"mcxd/cmd/mcxd/internal/output"
	"mcxd/internal/admin"
)

func newUserCommand() *cobra.Command {
	create := adminCommand("create ID", "Create a user", createUser, output.User)
	create.Example = "  mcxd user create dave --name 'Dave Lee' --join fire-north --grant regroup --n2 8"
	change := adminCommand("change ID", "Change a user, and keep all that no flag names", changeUser, output.User)
	for _, cmd := range []*cobra.Command{create, change} {
		flags := cmd.Flags()
		addSharedFlags(cmd)
		flags.StringSlice("rights", nil, "exactly these `RIGHTS`: all, default, none, or names as in docs/commands.md")
		flags.StringSlice("grant", nil, "add `RIGHTS`")
		flags.StringSlice("revoke", nil, "take away `RIGHTS`")
		flags.String("n2", "", "be affiliated to at most `N` groups at once; none removes the limit")
		flags.StringSlice("join", nil, "become a member of `GROUPS`")
	}
	change.Flags().StringSlice("leave", nil, "stop being a member of `GROUPS`")
	addIfMatch(change)
	password := adminCommand("password ID", "Set a user's password, from a prompt or from standard input",
		setPassword, done.table)
	password.Flags().Bool("remove", false, "remove the stored password")
	return parentCommand("user", "List, show, create, change and delete users",
		listCommand("list", "List the users", at("users"), output.Users),
		showCommand("Show a user and its devices", "users", output.User),
		create, change, deleteCommand("Delete a user, with its password and memberships", "users", "deleted"), password,
		affiliationCommand("affiliate", "Affiliate a user's devices to a group", http.MethodPut),
		affiliationCommand("deaffiliate", "De-affiliate a user's devices from a group", http.MethodDelete))
}

// addSharedFlags adds the flags that users and groups have in common.
func addSharedFlags(cmd *cobra.Command) {
	cmd.Flags().String("name", "", "its display `NAME`")
	cmd.Flags().StringSlice("services", nil, "its `SERVICES`, of mcptt, mcvideo and mcdata; a new one has all")
	cmd.Flags().Bool("disabled", false, "disable it; --disabled=false enables it")
}

func userChange(c call) (admin.UserChange, error) {
	flags := c.Flags()
	change := admin.UserChange{
		Name: optionalFlag(c, "name", flags.GetString), Services: c.list("services"),
		Disabled: optionalFlag(c, "disabled", flags.GetBool), Rights: optionalFlag(c, "rights", flags.GetStringSlice),
		Grant: c.list("grant"), Revoke: c.list("revoke"), Join: c.list("join"), Leave: c.list("leave"),
	}
	if text := c.text("n2"); text == "none" {
		change.N2 = new(admin.NoLimit)
	} else if text != "" {
		n2, err := strconv.ParseUint(text, 10, 31)
		if err != nil {
			return change, fmt.Errorf("--n2 is %q: write a number or none", text)
		}
		change.N2 = new(int(n2))
	}
	return change, nil
}

func createUser(c call) (admin.User, error) {
	change, err := userChange(c)
	if err != nil {
		return admin.User{}, err
	}
	user := &admin.UserItem{ID: c.args[0], UserChange: change}
	return apiclient.Call[admin.User](c.Context(), c.client, apiclient.To(http.MethodPost, "users"), user)
}

func changeUser(c call) (admin.User, error) {
	change, err := userChange(c)
	if err != nil {
		return admin.User{}, err
	}
	return patch[admin.User](c, "users", &change)
}

func setPassword(c call) (result done, err error) {
	var body admin.Password
	result = done{c.args[0], "password removed"}
	if !c.isSet("remove") {
		result.Result = "password set"
		if body.Password, err = output.AskPassword(c.InOrStdin(), c.ErrOrStderr()); err != nil {
			return result, err
		}
	}
	request := apiclient.To(http.MethodPut, "users", c.args[0], "password")
	_, err = apiclient.Call[apiclient.None](c.Context(), c.client, request, &body)
	return result, err
}

func affiliationCommand(name, short, method string) *cobra.Command {
	cmd := adminCommand(name+" ID GROUP", short, func(c call) (admin.User, error) {
		request := apiclient.To(method, "users", c.args[0], "affiliations", c.args[1]).
			With("service", c.text("service")).With("client", c.text("client"))
		return apiclient.Do[admin.User](c.Context(), c.client, request)
	}, output.User)
	cmd.Flags().String("service", "", "only in this `SERVICE`")
	cmd.Flags().String("client", "", "only at the client with this `ID`")
	return cmd
}
