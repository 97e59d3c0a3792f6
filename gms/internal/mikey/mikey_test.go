package mikey

import (
	"encoding/hex"
	"testing"
)

func TestResponder(t *testing.T) {
	const (
		start    = "011a0501" + "0a0b0c0d"
		payloads = "0b02" + "00000001" + "0e01aa" + "0e01010001" + "69" + "1a02010003" + "626f62"
	)
	for name, sessions := range map[string]string{
		"no map": "0001", "SRTP map": "0100" + "000000000100000002",
		"generic map": "0102" + "0400" + "8107" + "0002abcd" + "01ee",
	} {
		message, _ := hex.DecodeString(start + sessions + payloads)
		if got, ok := Responder(message); !ok || got != "bob" {
			t.Errorf("%s: got %q, %t", name, got, ok)
		}
		for length := range message {
			if got, ok := Responder(message[:length]); ok {
				t.Errorf("%s: the first %d bytes gave %q", name, length, got)
			}
		}
	}
}
