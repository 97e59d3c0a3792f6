package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"mcxd/cmd/mcxd/internal/apiclient"
	"mcxd/cmd/mcxd/internal/output"
	"mcxd/internal/admin"
)

func newGroupCommand() *cobra.Command {
	create := adminCommand("create ID", "Create a group", createGroup, output.Group)
	create.Example = "  mcxd group create rescue --name Rescue --add alice,bob --dispatchers alice " +
		"--permitted-area 48.137,11.575,5000"
	change := adminCommand("change ID", "Change a group, and keep all that no flag names", changeGroup, output.Group)
	addGroupFlags(create)
	addGroupFlags(change)
	change.Flags().StringSlice("remove", nil, "take `USERS` off the member list")
	addIfMatch(change)
	put := adminCommand("put ID FILE", "Create or replace a group's XML document", putSource, savedTable)
	put.Flags().Bool("dry-run", false, "check it, and store nothing")
	addIfMatch(put)
	return parentCommand("group", "List, show, create, change and delete groups",
		listCommand("list", "List the groups and regroups", at("groups"), output.Groups),
		showCommand("Show a group's settings and state", "groups", output.Group),
		listCommand("members ID", "List a group's members", at("groups", "members"), output.Members),
		create, change, deleteCommand("Delete a group", "groups", "deleted"),
		apiCommand("source ID", "Print a group's XML document", printSource), put)
}

func addGroupFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	addSharedFlags(cmd)
	flags.StringSlice("add", nil, "list `USERS` as members")
	flags.Uint8("member-priority", 0, "the priority `N` of those in --add, from 0 to 255")
	flags.StringSlice("dispatchers", nil, "the `USERS` who may see its members, affiliations and calls, or none")
	flags.Uint8("priority", 0, "the group's priority `N`, from 0 to 255")
	flags.Bool("prearranged", false, "invite the members to its calls; otherwise it is a chat group")
	flags.Bool("template", false, "use it only as the preconfigured group of regroups")
	flags.Bool("protect-media", false, "tell clients to protect media")
	flags.Bool("protect-control", false, "tell clients to protect floor and transmission control")
	flags.Int("max-members", 0, "at most `N` members; 0 removes the limit")
	flags.StringArray("permitted-area", nil,
		"a `SHAPE` in which members may affiliate: LAT,LON,METRES or 'LAT,LON LAT,LON LAT,LON', or none; repeatable")
	flags.StringArray("mandatory-area", nil,
		"a `SHAPE` outside which members are de-affiliated, or none; repeatable")
}

func groupChange(c call) (admin.GroupChange, error) {
	flags := c.Flags()
	change := admin.GroupChange{
		Name:           optionalFlag(c, "name", flags.GetString),
		Services:       c.list("services"),
		Disabled:       optionalFlag(c, "disabled", flags.GetBool),
		Template:       optionalFlag(c, "template", flags.GetBool),
		Priority:       optionalFlag(c, "priority", flags.GetUint8),
		Prearranged:    optionalFlag(c, "prearranged", flags.GetBool),
		ProtectMedia:   optionalFlag(c, "protect-media", flags.GetBool),
		ProtectControl: optionalFlag(c, "protect-control", flags.GetBool),
		MaxMembers:     optionalFlag(c, "max-members", flags.GetInt),
		Dispatchers:    optionalFlag(c, "dispatchers", flags.GetStringSlice),
		Remove:         c.list("remove"),
	}
	if slices.Equal(c.list("dispatchers"), []string{"none"}) {
		change.Dispatchers = &[]string{}
	}
	priority := optionalFlag(c, "member-priority", flags.GetUint8)
	for _, user := range c.list("add") {
		change.Add = append(change.Add, admin.MemberChange{User: user, Priority: priority})
	}
	var errs [3]error
	if priority != nil && change.Add == nil {
		errs[0] = errors.New("--member-priority needs --add to say whose it is")
	}
	change.Permitted, errs[1] = area(c, "permitted-area")
	change.Mandatory, errs[2] = area(c, "mandatory-area")
	return change, cmp.Or(errs[:]...)
}

func area(c call, flag string) (*[]admin.Shape, error) {
	texts := optionalFlag(c, flag, c.Flags().GetStringArray)
	if texts == nil {
		return nil, nil
	}
	shapes := []admin.Shape{}
	for _, text := range *texts {
		if text != "none" {
			shape, err := admin.ParseShape(text)
			if err != nil {
				return nil, fmt.Errorf("--%s: %w", flag, err)
			}
			shapes = append(shapes, shape)
		}
	}
	return &shapes, nil
}

func createGroup(c call) (admin.Group, error) {
	change, err := groupChange(c)
	if err != nil {
		return admin.Group{}, err
	}
	group := &admin.GroupItem{ID: c.args[0], GroupChange: change}
	return apiclient.Call[admin.Group](c.Context(), c.client, apiclient.To(http.MethodPost, "groups"), group)
}

func changeGroup(c call) (admin.Group, error) {
	change, err := groupChange(c)
	if err != nil {
		return admin.Group{}, err
	}
	return patch[admin.Group](c, "groups", &change)
}

// printSource writes the exact bytes to a file or a pipe, and escapes control characters for a terminal.
func printSource(c call) error {
	request := apiclient.To(http.MethodGet, "groups", c.args[0], "source")
	source, err := apiclient.Do[admin.Source](c.Context(), c.client, request)
	if err != nil {
		return err
	}
	if output.IsTerminal(c.OutOrStdout()) {
		source.XML = output.Lines(source.XML)
	}
	_, err = io.WriteString(c.OutOrStdout(), source.XML)
	return err
}

func putSource(c call) (saved admin.Saved, err error) {
	file := c.args[1]
	data, err := c.read(file)
	if err != nil {
		return saved, err
	}
	if !utf8.Valid(data) { // JSON would replace the bytes unnoticed
		return saved, fmt.Errorf("%s is not UTF-8: save it as that", file)
	}
	request := apiclient.To(http.MethodPut, "groups", c.args[0], "source").With("dry_run", c.text("dry-run"))
	request.IfMatch = c.text("if-match")
	saved, err = apiclient.Call[admin.Saved](c.Context(), c.client, request, &admin.Source{XML: string(data)})
	if refusal, ok := errors.AsType[*admin.Error](err); ok && len(refusal.Findings) > 0 {
		return saved, c.refuse(file, refusal.Findings)
	}
	return saved, cmp.Or(err, output.Findings(file, "warning", saved.Warnings).Write(c.ErrOrStderr()))
}

func savedTable(saved admin.Saved) output.Table {
	if saved.ETag == "" {
		return output.Line("The server would take it. This was a dry run: nothing was stored.")
	}
	return output.Line("Stored, with the etag %s.", saved.ETag)
}

func newRegroupCommand() *cobra.Command {
	create := adminCommand("create ID [GROUP...]", "Regroup groups or users", func(c call) (admin.Group, error) {
		regroup := &admin.Regroup{
			ID: c.args[0], Groups: c.args[1:], Users: c.list("users"),
			Template: c.text("template"), Service: c.text("service"), Name: c.text("name"),
		}
		return apiclient.Call[admin.Group](c.Context(), c.client, apiclient.To(http.MethodPost, "regroups"), regroup)
	}, output.Group)
	create.Example = "  mcxd regroup create fire-all fire-north fire-south\n" +
		"  mcxd regroup create squad --template template --users bob,carol"
	create.Flags().String("template", "", "regroup at the MC service server, with this preconfigured `GROUP`; "+
		"otherwise the GMS forms a temporary group")
	create.Flags().StringSlice("users", nil, "regroup `USERS` in place of groups; it needs --template")
	create.Flags().String("service", "",
		"its `SERVICE`; by default mcptt with --template, and else all that the groups share")
	create.Flags().String("name", "", "the display `NAME` of a temporary group")
	tearDown := deleteCommand("Tear down a regroup of either kind", "regroups", "torn down")
	tearDown.Aliases = []string{"teardown", "tear-down"}
	return parentCommand("regroup", "List, form and tear down regroups",
		listCommand("list", "List the regroups", at("regroups"), output.Groups), create, tearDown)
}
