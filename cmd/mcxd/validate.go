package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"mcxd/cmd/mcxd/internal/output"
	"mcxd/cmd/mcxd/internal/validate"
	"mcxd/internal/config"
)

func newValidateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "validate FILE...",
		Short: "Check group documents, user profiles and GMOP bodies offline",
		Long: "Check documents as a server that holds nothing else would, and print file:line: message\n" +
			"for errors and warnings. A group may be in any domain, unless the settings name one.",
		Example: "  mcxd validate --junit report.xml groups/*.xml",
		Args:    argsMatchUsage,
		RunE: func(cmd *cobra.Command, args []string) error {
			return validateFiles(call{Command: cmd, args: args})
		},
	}
	config.AddFlags(cmd.Flags(), "config", "domain")
	cmd.Flags().String("junit", "", "also write a JUnit XML report to `FILE`")
	cmd.Flags().Bool("strict", false, "count warnings as errors")
	return cmd
}

func validateFiles(c call) error {
	cfg, err := loadSettings(c.Command)
	if err != nil {
		return err
	}
	options := validate.Options{
		Settings: cfg, Strict: c.isSet("strict"),
		AnyDomain: cfg.File == "" && !c.Flags().Changed("domain") && os.Getenv("MCXD_DOMAIN") == "",
	}
	var results []validate.Result
	invalid := 0
	for _, file := range c.args {
		result := validate.File(file, c.InOrStdin(), options)
		if err := result.Report().Write(c.OutOrStdout()); err != nil {
			return err
		}
		results, invalid = append(results, result), invalid+min(1, len(result.Errors))
	}
	if report := c.text("junit"); report != "" {
		if err := validate.WriteJUnit(report, results); err != nil {
			return err
		}
	}
	if invalid > 0 {
		return fmt.Errorf("%d of %d files have errors", invalid, len(results))
	}
	return output.Line("%d of %[1]d files are valid", len(results)).Write(c.ErrOrStderr())
}
