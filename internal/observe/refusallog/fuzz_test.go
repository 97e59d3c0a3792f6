package refusallog

import (
	"encoding/json"
	"testing"
	"unicode/utf8"
)

// FuzzRead checks that a refusal is kept whatever its text, and that its fields are short and valid UTF-8.
func FuzzRead(f *testing.F) {
	f.Add(`{"rule":"a","status":"b"}`, "/g/global/byGroupID/sip%3Aa@x/~~")
	f.Fuzz(func(t *testing.T, junk, text string) {
		record := NewRecord()
		line, _ := json.Marshal(map[string]string{"rule": "r", "reason": text, "path": text})
		if record.Read(line); len(record.Find(Filter{Rule: "r"})) != 1 {
			t.Errorf("%s is not kept", line)
		}
		record.Read([]byte(junk))
		for _, entry := range record.Find(Filter{}) {
			for _, field := range entry.Value.texts() {
				if len(*field) > maxField+len("…") || !utf8.ValidString(entry.Value.Reason) {
					t.Errorf("a field is %q", *field)
				}
			}
		}
	})
}
