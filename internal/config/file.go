package config

import (
	"errors"
	"fmt"
	"iter"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// readFile applies a YAML file, and returns the line on which each key was set.
func readFile(name string, table []setting) (map[string]int, error) {
	root, err := parseFile(name)
	if err != nil || root == nil {
		return nil, err
	}
	allowed := slices.DeleteFunc(slices.Clone(table), func(s setting) bool { return !s.inFile() })
	top := newSection(allowed, filepath.Dir(name))
	err = top.read(root, "")
	if located, ok := errors.AsType[*lineError](err); ok {
		return nil, fmt.Errorf("%s:%d: %w", name, located.line, err)
	}
	return top.lines, err
}

// lineError is an error at a line of YAML.
type lineError struct {
	error
	line int
}

// at adds the node's line to err, unless err already has a more exact line.
func at(node *yaml.Node, err error) error {
	if _, located := errors.AsType[*lineError](err); err == nil || located || node.Line == 0 {
		return err
	}
	return &lineError{err, node.Line}
}

// section reads a map, and the maps in it, into settings.
type section struct {
	values map[string]value
	known  []string // the keys, and the maps that lead to them
	folder string
	lines  map[string]int

	noBlanks bool // a key with nothing after it goes to its parser, and does not count as absent
}

func newSection(table []setting, folder string) *section {
	s := &section{values: map[string]value{}, folder: folder, lines: map[string]int{}}
	for _, row := range table {
		s.values[row.key] = row.value
		for i, c := range row.key + "." {
			if c == '.' && !slices.Contains(s.known, row.key[:i]) {
				s.known = append(s.known, row.key[:i])
			}
		}
	}
	return s
}

func (s *section) read(node *yaml.Node, prefix string) error {
	if node.Kind != yaml.MappingNode {
		example := s.known[slices.IndexFunc(s.known, func(key string) bool {
			return strings.HasPrefix(key, prefix) && s.values[key] != nil
		})]
		problem := fmt.Sprintf("expected keys such as %q, not %s",
			strings.TrimPrefix(example, prefix)+": ...", describe(node))
		if prefix != "" {
			problem = strings.TrimSuffix(prefix, ".") + ": " + problem
		}
		return at(node, errors.New(problem))
	}
	for name, content := range pairs(node) {
		if err := s.readKey(prefix+name.Value, name.Line, content); err != nil {
			return at(name, err)
		}
	}
	return nil
}

func (s *section) readKey(key string, line int, content *yaml.Node) error {
	switch {
	case !slices.Contains(s.known, key):
		return fmt.Errorf("unknown key %q: %s", key, s.suggestion(key))
	case isNull(content) && !s.noBlanks:
		return nil
	case s.lines[key] != 0:
		return fmt.Errorf("%s is already on line %d: keep one", key, s.lines[key])
	}
	s.lines[key] = line
	parse := s.values[key]
	if parse == nil {
		return s.read(content, key+".")
	}
	if err := parse(content, s.folder); err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	return nil
}

func (s *section) suggestion(key string) string {
	if key == demoKey {
		return "give --demo on the command line"
	}
	return "the nearest known key is " + nearest(key, s.known)
}

func pairs(mapping *yaml.Node) iter.Seq2[*yaml.Node, *yaml.Node] {
	return func(yield func(key, content *yaml.Node) bool) {
		for pair := range slices.Chunk(mapping.Content, 2) {
			if !yield(resolve(pair[0]), resolve(pair[1])) {
				return
			}
		}
	}
}

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.ShortTag() == "!!null" }

func describe(node *yaml.Node) string {
	switch node.Kind {
	case yaml.MappingNode:
		return "a map"
	case yaml.SequenceNode:
		return "a list"
	}
	return "a single value"
}
