package config

import (
	"slices"
	"strings"

	"mcxd/internal/lib/editdistance"
)

// nearest returns the known name that was most likely meant. It prefers a name within two typing
// errors, and next the same last word in another section, which suggests wrong indentation.
func nearest(name string, known []string) string {
	const longest, maxTypos = 100, 2
	name = strings.ToLower(name[:min(len(name), longest)])
	cost := func(candidate string) int {
		candidate = strings.ToLower(candidate)
		edits := editdistance.Distance(name, candidate)
		switch {
		case edits <= maxTypos:
			return edits
		case lastWord(name) == lastWord(candidate):
			return longest + edits
		}
		return 2*longest + edits
	}
	return slices.MinFunc(known, func(a, b string) int { return cost(a) - cost(b) })
}

func lastWord(key string) string { return key[strings.LastIndexByte(key, '.')+1:] }
