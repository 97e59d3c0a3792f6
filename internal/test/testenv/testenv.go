// Package testenv finds the programs and reference files that tests need from outside the project, and makes test
// certificates. If something is missing, the test is skipped with its name. Under CI=true the test fails instead.
package testenv

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Root is the top folder of the project.
func Root() string { return root }

// root is found before any test changes the working folder. The source's own path is lost with -trimpath.
var root = func() string {
	folder, _ := os.Getwd()
	for ; folder != filepath.Dir(folder); folder = filepath.Dir(folder) {
		if _, err := os.Stat(filepath.Join(folder, "go.mod")); err == nil {
			break
		}
	}
	return folder
}()

// Missing ends a test that cannot run here.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s is missing, and nothing may be skipped under CI=true", what)
	}
	t.Skipf("%s is missing", what)
}

// Program returns the path of an installed program.
func Program(t testing.TB, name string) string {
	t.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, "the program "+name)
	return ""
}

// Shared returns the path of a file in the reference folder beside the project.
func Shared(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(Root(), "..", "shared", name)
	if _, err := os.Stat(path); err != nil {
		Missing(t, "../shared/"+name)
	}
	return path
}

// Validate fails the test unless xmllint finds the document valid against a
// reference schema, such as "xcap/group.xsd". The comparison is a subtest, so
// that the rest of the test still runs where xmllint or the schema is missing.
func Validate(t *testing.T, schema string, document []byte) {
	t.Helper()
	t.Run("xmllint", func(t *testing.T) {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), Program(t, "xmllint"),
			"--noout", "--nonet", "--schema", Shared(t, "reference/xsd/"+schema), "-")
		cmd.Stdin = bytes.NewReader(document)
		out, err := cmd.CombinedOutput()
		if _, refused := errors.AsType[*exec.ExitError](err); refused {
			t.Errorf("not valid against %s:\n%s\n%s", schema, out, document)
		} else if err != nil {
			t.Fatal(err)
		}
	})
}
