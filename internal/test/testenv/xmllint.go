package testenv

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

const batchSize = 2000 // files on one command line

// XMLLint returns the errors that xmllint, run with the options, finds in each of
// many documents: nil for one that passes.
func XMLLint(t testing.TB, documents []string, options ...string) [][]string {
	t.Helper()
	program, dir := Program(t, "xmllint"), t.TempDir()
	complaints := make([][]string, len(documents))
	for first := 0; first < len(documents); first += batchSize {
		cmd := exec.CommandContext(t.Context(), program, append([]string{"--noout", "--nonet"}, options...)...)
		cmd.Dir = dir
		for i, document := range documents[first:min(first+batchSize, len(documents))] {
			name := fmt.Sprintf("%d.xml", i)
			if err := os.WriteFile(filepath.Join(dir, name), []byte(document), 0o600); err != nil {
				t.Fatal(err)
			}
			cmd.Args = append(cmd.Args, name)
		}
		out, err := cmd.CombinedOutput()
		// Statuses up to 4 are verdicts on documents; 5 is a schema that did not load.
		exit, ok := errors.AsType[*exec.ExitError](err)
		if err != nil && (!ok || exit.ExitCode() < 0 || exit.ExitCode() > 4) {
			t.Fatalf("xmllint: %v\n%.2000s", err, out)
		}
		collect(string(out), complaints[first:])
	}
	return complaints
}

// collect assigns each error to its document. An error spans several lines if it quotes a value that does.
func collect(output string, complaints [][]string) {
	var open *string
	for line := range strings.Lines(output) {
		number, rest, _ := strings.Cut(line, ".xml")
		i, err := strconv.Atoi(number)
		_, complaint, isError := strings.Cut(rest, " error : ")
		switch {
		case err == nil && isError:
			complaints[i] = append(complaints[i], complaint)
			open = &complaints[i][len(complaints[i])-1]
		case err == nil:
			open = nil
		case open != nil:
			*open += line
		}
	}
}
