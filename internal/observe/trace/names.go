package trace

import (
	"net/url"
	"strings"
	"unicode"
)

// namesIn lists the identities in a text, each between line breaks, in lower
// case and without its scheme, so that a filter need not read the message.
func namesIn(text string) string {
	var names strings.Builder
	seen := map[string]bool{}
	for word := range strings.FieldsFuncSeq(text, endsName) {
		if !strings.ContainsAny(word, "@%+") {
			continue
		}
		if name := plainName(word); !seen[name] && (strings.Contains(name, "@") || strings.HasPrefix(name, "+")) {
			seen[name] = true
			names.WriteString("\n" + name)
		}
	}
	return names.String() + "\n"
}

func endsName(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`<>"/;,?=&[]`, r) }

// plainName strips the escapes, the scheme and the port from an identity.
func plainName(word string) string {
	if unescaped, err := url.PathUnescape(word); err == nil {
		word = unescaped
	}
	user, host, hasHost := strings.Cut(strings.ToLower(word), "@")
	user = user[strings.LastIndexByte(user, ':')+1:]
	if !hasHost {
		return user
	}
	if end := strings.IndexAny(host, `:'"]>)`); end >= 0 {
		host = host[:end]
	}
	return user + "@" + strings.TrimSuffix(strings.TrimSuffix(host, "."), ".xml")
}

// searchFor returns the substring that Message.names has if the message names the ID.
func searchFor(id string) string {
	name := plainName(id)
	if strings.Contains(name, "@") || strings.HasPrefix(name, "+") {
		return "\n" + name + "\n"
	}
	return "\n" + name + "@"
}
