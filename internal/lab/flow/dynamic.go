package flow

import (
	"strings"

	"mcxd/internal/lab"
)

// includes holds the filter's expression for each item of dynamic data. The first
// five are the standard's (TS 24.379 9.3.2), with its prefixes.
var includes = map[string]string{
	"emergency":   "//pidf:presence/pidf:groupStatus/@pidf:ModifiedBy",
	"broadcast":   "//pidf:presence/pidf:additionalData/@pidf:groupBroadcastAlias",
	"regroup":     "//pidf:presence/pidf:additionalData/@pidf:groupRegroupAlias",
	"call":        "//pidf:presence/pidf:additionalData/@pidf:groupCallOngoing",
	"affiliation": `//pidf:presence/pidf:tuple/pidf:status/pidf:affiliation/@pidf:client [@pidf:status="affiliated"]`,
	"media":       "//pidf:presence/mcxd:media",
	"aliases":     "//pidf:presence/mcxd:alias-binding",
}

// filter gives the filter that the options only= and items= ask for, if they do.
func (r *run) filter(w *watch, a *arguments) []lab.Part {
	var wanted []string
	for _, name := range list(a.take("only")) {
		wanted = append(wanted, `//pidf:presence/pidf:tuple[@id="`+r.tupleID(w.about, name)+`"]`)
	}
	for _, item := range list(a.take("items")) {
		wanted = append(wanted, lookUp(r, "item", includes, item))
	}
	if wanted == nil {
		return nil
	}
	return []lab.Part{lab.Filter(wanted...)}
}

// splitFacts reads "bob = phone + alert from bob; bob is chief". With no + the
// facts are not given.
func splitFacts(text string) (state string, facts lab.Facts, given bool) {
	state, rest, given := strings.Cut(text, " + ")
	if given && rest != "none" {
		facts = strings.Split(rest, "; ")
	}
	return state, facts, given
}
