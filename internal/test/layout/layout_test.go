package layout

import (
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"mcxd/internal/test/testenv"
)

func TestLayout(t *testing.T) {
	for _, violation := range check(t, os.DirFS(testenv.Root())) {
		t.Error(violation)
	}
}

// check returns every violation of the tables in order_test.go.
func check(t *testing.T, tree fs.FS) []string {
	t.Helper()
	var violations []string
	for _, file := range parseTree(t, tree) {
		violations = slices.Concat(violations, checkOrder(file), checkRestrictions(file), checkPurity(file))
	}
	entries, err := fs.ReadDir(tree, "internal")
	if err != nil {
		t.Fatal(err)
	}
	if len(entries) > maxInternalEntries {
		violations = append(violations, fmt.Sprintf(
			"internal/ has %d entries, but the limit is %d; put the new package in the folder of its layer",
			len(entries), maxInternalEntries))
	}
	return violations
}

// place returns the line of layers that has the package, and the entry on it. The entry is "" if no line has it.
func place(pkg string) (line int, entry string) {
	for line, layer := range layers {
		if entry := layer.find(pkg); entry != "" {
			return line, entry
		}
	}
	return 0, ""
}

func checkOrder(file sourceFile) (violations []string) {
	line, entry := place(file.pkg)
	if entry == "" {
		return []string{fmt.Sprintf("%s: package %s has no layer; add it to order_test.go", file.name, file.pkg)}
	}
	for _, i := range file.imports {
		// An imported package that has no layer is reported for its own files.
		if theirLine, theirs := place(i.pkg); i.inModule && theirs != "" && theirs != entry && theirLine <= line {
			violations = append(violations,
				fmt.Sprintf("%s imports %s, which is not below it in order_test.go", file.name, i.pkg))
		}
	}
	return violations
}

func checkRestrictions(file sourceFile) (violations []string) {
	for _, r := range restrictions {
		for _, i := range file.imports {
			if r.importers.match(file.pkg) && r.forbidden.match(i.pkg) && !r.except.match(i.pkg) {
				violations = append(violations, fmt.Sprintf("%s imports %s, but %s", file.name, i.pkg, r.reason))
			}
		}
	}
	return violations
}

func checkPurity(file sourceFile) (violations []string) {
	if !purePackages.match(file.pkg) {
		return nil
	}
	for _, i := range file.imports {
		if impureImports.match(i.pkg) {
			violations = append(violations, fmt.Sprintf("%s imports %s, but must be pure", file.name, i.pkg))
		}
		for _, function := range clockFunctions[i.pkg] {
			if file.uses(i, function) {
				violations = append(violations, fmt.Sprintf(
					"%s uses %s.%s, but must be pure; pass the time as an argument", file.name, i.pkg, function))
			}
		}
	}
	return violations
}

func TestCheckFindsEachViolation(t *testing.T) {
	const rules = "mcserver/internal/rules/a.go"
	for _, c := range []struct{ file, source, want string }{
		{"internal/node/a.go", `import ("mcxd/gms"; "mcxd/mcserver")`, ""},
		{"internal/mc/policy/a.go", `import "mcxd/internal/mc/ident"`, ""},
		{"internal/store/a.go", `import "mcxd/internal/mc/ident"`, "not below"},
		{"internal/store/a_test.go", `import "mcxd/internal/mc/ident"`, ""},
		{"internal/node/a.go", `import "mcxd/internal/test/testenv"`, "not below"},
		{"mcserver/mcservertest/a.go", `import ("mcxd/gms"; "mcxd/internal/node")`, ""},
		{"mcserver/internal/alias/a.go", `import "mcxd/mcserver/internal/call"`, "not below"},
		{"gms/internal/docstore/a.go", `import "mcxd/gms/internal/cms"`, "not below"},
		{"internal/storage/a.go", ``, "has no layer"},
		{"mcserver/internal/other/a.go", ``, "has no layer"},
		{"gms/a.go", `import "mcxd/mcserver"`, "not below"},
		{"mcserver/a.go", `import "mcxd/gms"`, "separate processes"},
		{"sip/a.go", `import "mcxd/gms"`, "not below"},
		{"sip/a.go", `import "mcxd/xcap"`, "not below"},
		{"sip/a.go", `import "mcxd/internal/mc/ident"`, ""},
		{"sip/a.go", `import "mcxd/internal/mc/policy"`, "only the RFCs"},
		{"xcap/a.go", `import "mcxd/mcserver"`, "not below"},
		{"xcap/internal/patch/a.go", `import "mcxd/internal/mc/ident"`, "only the RFCs"},
		{rules, `import "time"; func f(a, b time.Time) bool { return a.After(b) }`, ""},
		{rules, `import "mcxd/internal/store"`, "must be pure"},
		{rules, `import "mcxd/sip"`, "must be pure"},
		{rules, `import "mcxd/mcserver/internal/tables"`, "must be pure"},
		{rules, `import "sync/atomic"`, "must be pure"},
		{rules, `import "os"`, "must be pure"},
		{rules, `import "net"`, "must be pure"},
		{rules, `import "time"; var now = time.Now`, "uses time.Now"},
		{rules, `import clock "time"; var timer = clock.NewTimer(1)`, "uses time.NewTimer"},
		{rules, `import . "time"; var age = Since(Time{})`, "uses time.Since"},
	} {
		got := strings.Join(check(t, fstest.MapFS{
			"internal/lib/a.go": {Data: []byte("package p")},
			c.file:              {Data: []byte("package p; " + c.source)},
		}), "\n")
		if (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
			t.Errorf("%s with %s: got %q, want %q", c.file, c.source, got, c.want)
		}
	}
}

func TestCheckCountsTheEntriesOfInternal(t *testing.T) {
	tree := fstest.MapFS{"sip/a.go": {Data: []byte("package p")}}
	for n := 1; n <= maxInternalEntries+1; n++ {
		tree[fmt.Sprintf("internal/%d", n)] = &fstest.MapFile{Mode: fs.ModeDir}
		if got := check(t, tree); (len(got) > 0) != (n > maxInternalEntries) {
			t.Errorf("with %d entries: got %q", n, got)
		}
	}
}
