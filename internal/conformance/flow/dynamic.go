package flow

import (
	"encoding/json"
	"net/http"
	"strconv"
	"strings"

	"mcxd/internal/conformance/ua"
)

var dynamicSteps = []kind{on(`api shows (\S+): (\S+) = (.+)`, (*run).awaitJSON)}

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

// filter returns the filter that the options only= and items= ask for, if they do.
func (r *run) filter(w *watch, a *arguments) []ua.Part {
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
	return []ua.Part{ua.Filter(wanted...)}
}

// splitFacts reads "bob = phone + alert from bob; bob is chief". With no + the
// facts are not given.
func splitFacts(text string) (state string, facts ua.Facts, given bool) {
	state, rest, given := strings.Cut(text, " + ")
	if given && rest != "none" {
		facts = strings.Split(rest, "; ")
	}
	return state, facts, given
}

// awaitJSON polls, since the GMS updates its view after the commit.
func (r *run) awaitJSON(m []string) {
	index := strconv.Itoa(int(r.serviceID(r.service)))
	expand := strings.NewReplacer("{index}", index, "{service}", string(r.service)).Replace
	var reply *ua.Message
	if !ua.Eventually(func() bool {
		reply = r.admin().DynamicData(uri(m[0]))
		return reply.Status() == http.StatusOK &&
			ua.Match(expand(m[2]), valueAt(json.RawMessage(reply.Body), expand(m[1])))
	}) {
		r.Fatalf("got:\n%s", reply)
	}
}

// valueAt follows keys and indexes with dots between them. It returns "none" for a missing value.
func valueAt(value json.RawMessage, path string) string {
	for key := range strings.SplitSeq(path, ".") {
		var (
			object map[string]json.RawMessage
			array  []json.RawMessage
		)
		if i, err := strconv.Atoi(key); err == nil && json.Unmarshal(value, &array) == nil && i < len(array) {
			value = array[i]
		} else if json.Unmarshal(value, &object) == nil && object[key] != nil {
			value = object[key]
		} else {
			return "none"
		}
	}
	return string(value)
}
