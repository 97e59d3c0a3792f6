package layout

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path"
	"slices"
	"strings"
	"testing"
)

const modulePrefix = "mcxd/"

// patterns lists packages, each by its path within the module or the standard library.
type patterns []string

// find returns the first pattern that covers the package, or "".
func (ps patterns) find(pkg string) string {
	for _, pattern := range ps {
		folder, recursive := strings.CutSuffix(pattern, "/...")
		if pkg == folder || recursive && strings.HasPrefix(pkg, folder+"/") {
			return pattern
		}
	}
	return ""
}

func (ps patterns) match(pkg string) bool { return ps.find(pkg) != "" }

// sourceFile is a Go file that is not a test.
type sourceFile struct {
	name, pkg string // relative to the top of the module
	syntax    *ast.File
	imports   []imported
}

type imported struct {
	pkg, localName string
	inModule       bool
}

// parseTree ignores build constraints, so that the checks cover the files of every platform.
func parseTree(t *testing.T, tree fs.FS) []sourceFile {
	t.Helper()
	var files []sourceFile
	err := fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && name != "." && ignoredByGo(entry.Name()):
			return fs.SkipDir
		case entry.IsDir() || path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		file, err := parseFile(tree, name)
		files = append(files, file)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	if len(files) == 0 {
		t.Fatal("the tree has no Go files")
	}
	return files
}

func ignoredByGo(folder string) bool {
	return folder[0] == '.' || folder[0] == '_' || slices.Contains([]string{"testdata", "vendor"}, folder)
}

func parseFile(tree fs.FS, name string) (sourceFile, error) {
	text, err := fs.ReadFile(tree, name)
	if err != nil {
		return sourceFile{}, err
	}
	syntax, err := parser.ParseFile(token.NewFileSet(), name, text, parser.SkipObjectResolution)
	if err != nil {
		return sourceFile{}, err
	}
	file := sourceFile{name: name, pkg: path.Dir(name), syntax: syntax}
	for _, spec := range syntax.Imports {
		pkg, inModule := strings.CutPrefix(strings.Trim(spec.Path.Value, "\"`"), modulePrefix)
		localName := path.Base(pkg)
		if spec.Name != nil {
			localName = spec.Name.Name
		}
		file.imports = append(file.imports, imported{pkg, localName, inModule})
	}
	return file, nil
}

// uses reports whether the file refers to a member of an imported package.
func (f sourceFile) uses(i imported, member string) bool {
	for node := range ast.Preorder(f.syntax) {
		switch node := node.(type) {
		case *ast.SelectorExpr:
			if pkg, ok := node.X.(*ast.Ident); ok && pkg.Name == i.localName && node.Sel.Name == member {
				return true
			}
		case *ast.Ident:
			if i.localName == "." && node.Name == member {
				return true
			}
		}
	}
	return false
}
