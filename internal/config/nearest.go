package config

import (
	"slices"
	"strings"
)

// nearest finds the known name that was most likely meant. Unless one is a slip
// of the finger away, it prefers the right word at the wrong indentation.
func nearest(name string, known []string) string {
	const longest, slip = 100, 2
	name = strings.ToLower(name[:min(len(name), longest)])
	cost := func(candidate string) int {
		candidate = strings.ToLower(candidate)
		edits := distance(name, candidate)
		switch {
		case edits <= slip:
			return edits
		case lastWord(name) == lastWord(candidate):
			return longest + edits
		}
		return 2*longest + edits
	}
	return slices.MinFunc(known, func(a, b string) int { return cost(a) - cost(b) })
}

func lastWord(key string) string { return key[strings.LastIndexByte(key, '.')+1:] }

// distance counts the bytes to insert, delete or replace to turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
