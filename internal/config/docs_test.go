package config

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"mcxd/internal/test/testenv"
)

// manual returns the text of all pages in docs/, with the guides.
func manual(t *testing.T) string {
	pages, _ := filepath.Glob(filepath.Join(testenv.Root(), "docs", "*.md"))
	guides, _ := filepath.Glob(filepath.Join(testenv.Root(), "docs", "guides", "*.md"))
	var all []byte
	for _, page := range append(pages, guides...) {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, text...)
	}
	return string(all)
}

func TestManualHasEverySetting(t *testing.T) {
	text := manual(t)
	hasRow := func(cells string) {
		if !regexp.MustCompile(`(?m)^\| ` + cells).MatchString(text) {
			t.Errorf("docs/ has no row that matches %s", cells)
		}
	}
	code := func(word string) string { return "`" + regexp.QuoteMeta(word) + "`" }
	for _, s := range new(Config).settings() {
		variables := s.variables()
		if s.inFile() {
			row := code(s.key) + ` \| ` + code(variables[0]) + ` \| `
			if s.initial != "" {
				row += code(s.initial)
			}
			hasRow(row)
		}
		if s.flag != "" {
			hasRow("`--" + s.flag + `\b.* \| ` + code(variables[len(variables)-1]))
		}
	}
	for _, s := range issuerSettings(new(Issuer)) {
		hasRow(code(s.key))
	}
}

func TestManualHasNothingElse(t *testing.T) {
	text := manual(t)
	l := loader{table: new(Config).settings(), variables: map[string]string{}}
	for _, name := range regexp.MustCompile(`MCXD_[A-Z_]+`).FindAllString(text, -1) {
		l.variables[name] = "x"
	}
	equal(t, l.unknownVariables(), nil)

	examples := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(text, -1)
	if len(examples) == 0 {
		t.Fatal("no example found")
	}
	for _, example := range examples {
		input{file: example[1]}.mustLoad(t)
	}
}
