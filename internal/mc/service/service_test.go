package service

import (
	"strings"
	"testing"
)

func TestStoredNumbersAndNames(t *testing.T) {
	for number, name := range []string{"mcptt", "MCVideo", "MCDATA"} {
		id, err := Parse(name)
		if err != nil || int(id) != number || All[number] != id || id.String() != strings.ToLower(name) {
			t.Errorf("%s: got %d, %v", name, id, err)
		}
	}
	if _, err := Parse("ptt"); err == nil || !strings.Contains(err.Error(), "mcptt, mcvideo or mcdata") {
		t.Errorf("got %v", err)
	}
}

func TestByICSI(t *testing.T) {
	const base = "urn:urn-7:3gpp-service.ims.icsi."
	for icsi, want := range map[string]string{
		base + "mcptt":         "mcptt",
		" " + base + "MCVideo": "mcvideo",
		base + "mcdata.sds":    "mcdata",
		base + "mcpttx":        "",
		base + "mmtel":         "",
		"":                     "",
	} {
		if id, ok := ByICSI(icsi); ok != (want != "") || ok && id.String() != want {
			t.Errorf("%q: got %v, %v", icsi, id, ok)
		}
	}
}
