package store

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"
)

// FuzzExport appends the right checksum to any content. It checks that only valid records are
// parsed from it, and that the file is refused once a byte is changed or lost.
func FuzzExport(f *testing.F) {
	f.Add(appendWrite(fmt.Appendln(nil, exportMagic+"1"), "item/a", []byte{1}), uint16(25))
	f.Fuzz(func(t *testing.T, content []byte, place uint16) {
		sum := sha256.Sum256(content)
		file := slices.Concat(content, sum[:])
		writes, err := parseExport(file)
		if err != nil {
			return
		}
		for _, w := range writes {
			if w.prefix() == "" || w.key[:1] == localPrefix || w.value == nil || !bytes.Contains(content, w.value) {
				t.Errorf("%q would be restored", w)
			}
		}
		at := int(place) % len(file)
		file[at]++
		for _, damaged := range [][]byte{file, file[:at]} {
			if _, err := parseExport(damaged); err == nil {
				t.Errorf("damage at byte %d goes unnoticed", at)
			}
		}
	})
}
