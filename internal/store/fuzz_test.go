package store

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"
)

// FuzzExport gives any content its right checksum. Only records may come of it, and nothing once a byte is changed or lost.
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
			if w.prefix() == "" || w.key[:1] == ownMark || w.value == nil || !bytes.Contains(content, w.value) {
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
