package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"sort"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileSize = 64 << 20

// parseFile returns nil for a file without settings.
func parseFile(name string) (*yaml.Node, error) {
	text, err := readText(name)
	if err != nil {
		return nil, fmt.Errorf("cannot read the configuration file: %w", err)
	}
	roots, err := parseYAML(text)
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s:%d: %s", name, faultyLine(text, err), explainSyntax(err))
	case len(roots) > 1:
		return nil, fmt.Errorf("%s:%d: a second YAML document starts here: remove the --- above it", name, roots[1].Line)
	case len(roots) == 1:
		return roots[0], nil
	}
	return nil, nil
}

// readText follows a byte-order mark, if there is one.
func readText(name string) ([]byte, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), maxFileSize+1))
	if len(text) > maxFileSize {
		return nil, fmt.Errorf("%s is larger than %d MiB", name, maxFileSize>>20)
	}
	return text, err
}

// parseYAML returns the documents that are not empty.
func parseYAML(text []byte) (roots []*yaml.Node, err error) {
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return roots, nil
		case err != nil:
			return nil, err
		case !isNull(document.Content[0]):
			roots = append(roots, document.Content[0])
		}
	}
}

// faultyLine finds how many lines are needed to cause the error. The parser's own
// number can be missing, one too low, or that of the enclosing map.
func faultyLine(text []byte, fault error) int {
	lines := bytes.SplitAfter(text, []byte("\n"))
	return sort.Search(len(lines), func(count int) bool {
		_, err := parseYAML(bytes.Join(lines[:count], nil))
		return err != nil && err.Error() == fault.Error()
	})
}

var parserPrefix = regexp.MustCompile(`^yaml: (line \d+: )?`)

func explainSyntax(err error) string {
	problem := parserPrefix.ReplaceAllString(err.Error(), "")
	switch {
	case strings.Contains(problem, "UTF-8") || strings.Contains(problem, "control characters"):
		return "not UTF-8 text: save the file as UTF-8, without control characters"
	case strings.Contains(problem, "anchor"): // The parser repeats the value, which may be a password.
		return "not valid YAML: quote a value that starts with *"
	}
	return "not valid YAML (" + problem + `): indent evenly, use spaces and not tabs or no-break spaces, ` +
		`and quote a value that has special characters, such as "[::1]:5060"`
}
