// Command mcxd is a 3GPP mission-critical group management server and MC
// service server.
package main

import (
	"fmt"
	"os"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"mcxd/cmd/mcxd/internal/output"
)

func main() {
	if err := newRootCommand().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "mcxd:", output.Text(oneLine(err.Error())))
		os.Exit(1)
	}
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "mcxd",
		Short: "A 3GPP mission-critical group management server and MC service server",
		Example: "  mcxd serve --demo\n" +
			"  mcxd token alice",
		Version:           version(),
		SilenceErrors:     true,
		SilenceUsage:      true,
		CompletionOptions: cobra.CompletionOptions{HiddenDefaultCmd: true},
	}
	root.SetVersionTemplate("mcxd {{.Version}}\n")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w: see %s --help", err, cmd.CommandPath())
	})
	root.AddCommand(newServeCommand(), newTokenCommand())
	root.AddCommand(adminCommands()...)
	root.AddCommand(clientCommands()...)
	return root
}

// version is the tag or commit that go build found, and the Go release.
func version() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return "(unknown)"
	}
	return info.Main.Version + " " + info.GoVersion
}

// oneLine flattens joined errors and cobra's suggestions.
func oneLine(message string) string {
	flattener := strings.NewReplacer("?\n\t", "? ", "\n\n", ". ", "\n\t", ", ", "\n", "; ")
	return flattener.Replace(strings.TrimSpace(message))
}
