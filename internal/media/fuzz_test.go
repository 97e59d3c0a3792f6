package media

import (
	"reflect"
	"strings"
	"testing"
)

// FuzzLineEnds needs a description to mean the same with either line end, and with or without the last.
func FuzzLineEnds(f *testing.F) {
	f.Add(describe("127.0.0.1", "m=audio 4000/2 RTP/AVP 97 0", "b=AS:38", "a=rtpmap:97 AMR-WB/16000", "a=sendonly", "m=application 2 udp MCPTT"))
	f.Fuzz(func(t *testing.T, text string) {
		if text = strings.TrimRight(strings.ReplaceAll(text, "\r", ""), "\n"); len(text) > maxDescription/3 {
			return
		}
		bare, bareErr := Parse(text)
		if full, err := Parse(strings.ReplaceAll(text+"\n", "\n", "\r\n")); !reflect.DeepEqual(full, bare) {
			t.Errorf("with LF %+v, %v\nwith CRLF %+v, %v", bare, bareErr, full, err)
		}
	})
}
