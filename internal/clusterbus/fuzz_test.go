package clusterbus

import (
	"bytes"
	"testing"
)

func FuzzFrame(f *testing.F) {
	f.Add([]byte("\x01\x00\x00\x00\x02hi!"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		in := bytes.NewReader(stream)
		kind, frame, err := readFrame(in)
		if err == nil && (byte(kind) != stream[0] || !bytes.Equal(frame, stream[frameHead:len(stream)-in.Len()])) {
			t.Errorf("got kind %d and %q", kind, frame)
		}
	})
}
