package mikey

import (
	"bytes"
	"testing"
)

// FuzzResponder checks that the URI is a whole payload of the message, whatever follows it.
func FuzzResponder(f *testing.F) {
	f.Add([]byte("\x01\x1a\x05\x01abcd\x01\x02\x04\x00\x81\x07\x00\x01s\x01i" +
		"\x0b\x02time" + "\x0e\x01r" + "\x1a\x02\x01\x00\x03bob"))
	f.Fuzz(func(t *testing.T, message []byte) {
		uri, ok := Responder(message)
		if !ok {
			return
		}
		if !bytes.Contains(message, append([]byte{responderRole, uriID, byte(len(uri) >> 8), byte(len(uri))}, uri...)) {
			t.Errorf("%q is no responder's ID", uri)
		}
		if again, ok := Responder(append(bytes.Clone(message), message...)); !ok || again != uri {
			t.Errorf("more bytes turn %q into %q", uri, again)
		}
	})
}
