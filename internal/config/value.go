package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"

	"mcxd/internal/mc/ident"
)

// value parses a setting into its field. The text of a flag or variable arrives
// as a scalar node. Relative paths start at folder, unless that is empty.
type value func(node *yaml.Node, folder string) error

func textNode(text string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
}

func scalar[T any](field *T, parse func(string) (T, error)) value {
	return func(node *yaml.Node, _ string) (err error) {
		if node.Kind != yaml.ScalarNode {
			return at(node, fmt.Errorf("expected one value, not %s", describe(node)))
		}
		*field, err = parse(strings.TrimSpace(node.Value))
		return at(node, err)
	}
}

func path(field *string) value {
	return func(node *yaml.Node, folder string) error {
		return scalar(field, func(text string) (string, error) { return resolvePath(text, folder) })(node, folder)
	}
}

func resolvePath(text, folder string) (string, error) {
	if rest, ok := strings.CutPrefix(text, "~/"); ok {
		home, err := os.UserHomeDir()
		return filepath.Join(home, rest), err
	}
	switch {
	case text == "":
		return "", errors.New("the path is empty")
	case folder == "" || filepath.IsAbs(text):
		return text, nil
	}
	return filepath.Join(folder, text), nil
}

// list accepts a YAML list, or text with commas or spaces between the items.
func list[T comparable](field *[]T, parse func(string) (T, error)) value {
	return func(node *yaml.Node, folder string) error {
		items := node.Content
		switch node.Kind {
		case yaml.MappingNode:
			return at(node, errors.New("expected a list such as [a, b], not a map"))
		case yaml.ScalarNode:
			for _, word := range strings.FieldsFunc(node.Value, func(r rune) bool { return r == ',' || unicode.IsSpace(r) }) {
				items = append(items, textNode(word))
			}
		}
		*field = nil
		for _, item := range items {
			var parsed T
			if err := scalar(&parsed, parse)(resolve(item), folder); err != nil {
				return err
			}
			if !slices.Contains(*field, parsed) {
				*field = append(*field, parsed)
			}
		}
		return nil
	}
}

// structured returns a node of the kind. A variable holds one as a line of YAML.
// The error does not repeat the text, which may have passwords in it.
func structured(node *yaml.Node, kind yaml.Kind, example string) (*yaml.Node, error) {
	if node.Kind == yaml.ScalarNode && node.Line == 0 {
		var document yaml.Node
		if yaml.Unmarshal([]byte(node.Value), &document) == nil && len(document.Content) == 1 {
			node = document.Content[0]
		}
	}
	if node.Kind != kind {
		return nil, at(node, fmt.Errorf("expected %s such as %s", describe(&yaml.Node{Kind: kind}), example))
	}
	return node, nil
}

func passwords(field *map[ident.URI]string) value {
	const example = `{"sip:alice@mcx.example": "secret"}`
	return func(node *yaml.Node, _ string) error {
		node, err := structured(node, yaml.MappingNode, example)
		if err != nil {
			return err
		}
		*field = map[ident.URI]string{}
		for key, password := range pairs(node) {
			identity, err := ident.ParseURI(key.Value)
			switch {
			case err != nil || identity.Name() == "":
				return at(key, fmt.Errorf("a key is not a SIP identity: write it as in %s", example))
			case (*field)[identity] != "":
				return at(key, fmt.Errorf("%s has two passwords: remove one", identity))
			// YAML parses the first word of an unquoted "!a b" as a tag.
			case password.Kind != yaml.ScalarNode || isNull(password) || password.Value == "" ||
				!strings.HasPrefix(password.ShortTag(), "!!"):
				return at(key, fmt.Errorf("%s has no password: write one, in quotes", identity))
			}
			(*field)[identity] = password.Value
		}
		return nil
	}
}

func issuers(field *[]Issuer) value {
	return func(node *yaml.Node, folder string) error {
		node, err := structured(node, yaml.SequenceNode, `[{jwks: "https://idms.example.org/jwks"}]`)
		if err != nil {
			return err
		}
		*field = make([]Issuer, len(node.Content))
		for i, item := range node.Content {
			if err := readIssuer(&(*field)[i], resolve(item), folder); err != nil {
				return err
			}
		}
		return nil
	}
}

func readIssuer(issuer *Issuer, node *yaml.Node, folder string) error {
	keys := newSection(issuerSettings(issuer), folder)
	keys.noBlanks = true
	if err := keys.read(node, ""); err != nil {
		return err
	}
	if issuer.URL == nil && issuer.File == "" {
		return at(node, errors.New("an issuer needs jwks: the URL or file of its keys"))
	}
	if issuer.CA != "" && (issuer.URL == nil || issuer.URL.Scheme != "https") {
		return at(node, errors.New("ca has no effect unless jwks is an https:// URL"))
	}
	return nil
}

func issuerSettings(issuer *Issuer) []setting {
	// An empty string would turn the check off unnoticed.
	word := func(text string) (string, error) {
		if text == "" {
			return "", errors.New("it is empty: give a value, or remove the key")
		}
		return text, nil
	}
	jwks := func(node *yaml.Node, folder string) error {
		if strings.Contains(node.Value, "://") {
			return scalar(&issuer.URL, parseWebURL)(node, folder)
		}
		return path(&issuer.File)(node, folder)
	}
	return []setting{
		{key: "jwks", value: jwks},
		{key: "issuer", value: scalar(&issuer.Issuer, word)},
		{key: "audience", value: scalar(&issuer.Audience, word)},
		{key: "ca", value: path(&issuer.CA)},
	}
}
