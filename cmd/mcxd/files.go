package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"mcxd/cmd/mcxd/internal/apiclient"
	"mcxd/cmd/mcxd/internal/output"
	"mcxd/cmd/mcxd/internal/usercsv"
	"mcxd/internal/admin"
)

// open opens a file, or standard input if its name is -.
func (c call) open(file string) (io.ReadCloser, error) {
	if file == "-" {
		return io.NopCloser(c.InOrStdin()), nil
	}
	if info, err := os.Stat(file); err == nil && info.IsDir() {
		return nil, fmt.Errorf("%s is a folder: name a file", file)
	}
	return os.Open(file)
}

func (c call) read(file string) ([]byte, error) {
	const limit = 64 << 20
	in, err := c.open(file)
	if err != nil {
		return nil, err
	}
	defer in.Close()
	data, err := io.ReadAll(io.LimitReader(in, limit+1))
	if len(data) > limit {
		return nil, fmt.Errorf("%s is larger than %d MiB: split it", file, limit>>20)
	}
	return data, err
}

// refuse prints a file's first errors, and returns the command's error.
func (c call) refuse(file string, findings []admin.Finding) error {
	const maxShown = 50
	err := output.Findings(file, "error", findings[:min(len(findings), maxShown)]).Write(c.ErrOrStderr())
	return cmp.Or(err, fmt.Errorf("nothing was stored; errors in %s: %d", file, len(findings)))
}

func newImportCommand() *cobra.Command {
	cmd := adminCommand("import FILE.csv", "Create or update users and groups from a roster",
		importRoster, output.Outcome)
	cmd.Long = "Create or update users from a roster with the columns user, name and groups, and\n" +
		"optionally rights, N2, priority and password. Missing groups are created. What the\n" +
		"roster does not mention is kept. If a row is bad, nothing is stored."
	cmd.Flags().Bool("dry-run", false, "check it and say what would change, but store nothing")
	return cmd
}

func importRoster(c call) (outcome admin.Outcome, err error) {
	file := c.args[0]
	data, err := c.read(file)
	if err != nil {
		return outcome, err
	}
	system, err := apiclient.Do[admin.System](c.Context(), c.client, apiclient.To(http.MethodGet, "system"))
	if err != nil {
		return outcome, err
	}
	r, err := usercsv.Read(data, system.Domain)
	if err != nil {
		return outcome, fmt.Errorf("%s: %w", file, err)
	}
	if err := output.Findings(file, "warning", r.Warnings).Write(c.ErrOrStderr()); err != nil {
		return outcome, err
	}
	if len(r.Errors) > 0 {
		return outcome, c.refuse(file, r.Errors)
	}
	request := apiclient.To(http.MethodPost, "batch").With("dry_run", c.text("dry-run")).With("progress", "true")
	request.Progress = output.Progress(c.ErrOrStderr(), "users and groups checked")
	outcome, err = apiclient.Call[admin.Outcome](c.Context(), c.client, request, &r.Batch)
	if refusal, ok := errors.AsType[*admin.Error](err); ok && refusal.Item != "" {
		err = c.refuse(file, []admin.Finding{{Line: r.Line(refusal.Item), Message: refusal.Reason}})
	}
	return outcome, err
}

func newExportCommand() *cobra.Command {
	cmd := apiCommand("export FILE", "Write all that a server has to a file", func(c call) error {
		file, out := c.args[0], c.OutOrStdout()
		if file == "-" && output.IsTerminal(out) {
			return errors.New("an export is binary: name a file, or redirect the output")
		} else if file == "-" {
			return c.client.Export(c.Context(), out)
		}
		if err := c.client.ExportFile(c.Context(), file, c.isSet("force")); err != nil {
			return err
		}
		return output.Line("Exported to %s. It has the hashes of passwords, so keep it secret.", file).Write(out)
	})
	cmd.Long = "Write every record of a running server, as of one moment, to a file of mode 0600.\n" +
		"The settings and the key that signs tokens are not in it."
	cmd.Flags().Bool("force", false, "replace the file if it exists")
	return cmd
}

func newRestoreCommand() *cobra.Command {
	restore := func(c call) (admin.Restored, error) {
		in, err := c.open(c.args[0])
		if err != nil {
			return admin.Restored{}, err
		}
		defer in.Close()
		return c.client.Restore(c.Context(), in, c.isSet("force"))
	}
	table := func(r admin.Restored) output.Table {
		return output.Line("Restored. Users: %d. Groups: %d.", r.Users, r.Groups)
	}
	cmd := adminCommand("restore FILE", "Replace all that a server has with an export", restore, table)
	cmd.Long = "Replace every record of a running server with those of an export, at once. A file\n" +
		"that is damaged or from a newer mcxd changes nothing. The key that signs tokens stays."
	cmd.Flags().Bool("force", false, "do it even if the server has users or groups")
	return cmd
}
