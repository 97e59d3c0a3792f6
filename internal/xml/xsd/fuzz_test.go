package xsd

import (
	"math/big"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"
)

// FuzzSimpleTypes compares the built-in types with the patterns of XML Schema part 2, and with Go's own parsers.
func FuzzSimpleTypes(f *testing.F) {
	for _, text := range []string{
		" -0 ", "+01.50", "18446744073709551616", "-P1Y2DT3.5S", "2024-02-29T24:00:00+14:00", "en-GB", "0aF1",
		"x://u@[::1]:5/%41?#",
	} {
		f.Add(text, "1.5")
	}
	const number, clock = `(\d+(\.\d*)?|\.\d+)`, `(\d+H)?(\d+M)?((\d+(\.\d*)?|\.\d+)S)?`
	like := func(pattern string) func(string) bool { return regexp.MustCompile("^(" + pattern + ")$").MatchString }
	duration, types := like(`-?P(\d+Y)?(\d+M)?(\d+D)?(T`+clock+`)?`), builtinTypes()
	oracles := map[string]func(string) bool{
		"decimal": like(`[+-]?` + number), "integer": like(`[+-]?\d+`), "positiveInteger": like(`\+?0*[1-9]\d*`),
		"hexBinary": like(`([0-9a-fA-F]{2})*`), "language": like(`[a-zA-Z]{1,8}(-[a-zA-Z0-9]{1,8})*`),
		"duration": func(v string) bool {
			return duration(v) && !strings.HasSuffix(v, "P") && !strings.HasSuffix(v, "T")
		},
		"int":          func(v string) bool { _, err := strconv.ParseInt(v, 10, 32); return err == nil },
		"unsignedLong": func(v string) bool { _, err := strconv.ParseUint(v, 10, 64); return err == nil },
	}
	f.Fuzz(func(t *testing.T, text, other string) {
		value := collapse(text)
		for name, valid := range oracles {
			if got := types[name].failedType(value) == nil; got != valid(value) {
				t.Errorf("%q is an xs:%s: %t", value, name, got)
			}
		}
		at, err := time.Parse(time.RFC3339, value)
		if err == nil && at.UTC().Year() > 0 && types["dateTime"].failedType(at.UTC().Format(time.RFC3339Nano)) != nil {
			t.Errorf("%v is no xs:dateTime", at)
		}
		if !isURI("http://x/"+url.PathEscape(value)) || isURI(value) && strings.Count(value, "#") > 1 {
			t.Errorf("%q is misjudged as a URI, or as a part of one", value)
		}
		a, isA := parseDecimal(value)
		if b, isB := parseDecimal(other); isA && isB {
			x, _ := new(big.Rat).SetString(value)
			if y, _ := new(big.Rat).SetString(other); a.atMost(b) != (x.Cmp(y) <= 0) {
				t.Errorf("%s <= %s: %t", value, other, a.atMost(b))
			}
		}
	})
}
