package mcserver

import (
	"slices"
	"testing"

	"mcxd/internal/mc/sipbody"
)

func TestEveryCombinationOfIndicators(t *testing.T) {
	// Emergency, alert and peril, each absent (-), false or true.
	valid := []string{"---", "--f", "--t", "tf-", "tt-", "f--", "ff-"}
	flags := map[rune]sipbody.Flag{'-': sipbody.Absent, 'f': sipbody.False, 't': sipbody.True}
	for e, emergency := range flags {
		for a, alert := range flags {
			for p, peril := range flags {
				name := string([]rune{e, a, p})
				if got := indicatorsInOrder(&sipbody.Info{Emergency: emergency, Alert: alert, Peril: peril}); got != slices.Contains(valid, name) {
					t.Errorf("%s: got %t", name, got)
				}
			}
		}
	}
}
