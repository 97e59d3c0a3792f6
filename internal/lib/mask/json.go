package mask

import (
	"bytes"
	"encoding/json"
)

// MaskJSON returns a copy of a JSON text with each of its strings masked.
func MaskJSON(text []byte) []byte {
	masked := make([]byte, 0, len(text))
	for {
		start := bytes.IndexByte(text, '"')
		if start < 0 {
			return append(masked, text...)
		}
		end := start + 1
		for ; end < len(text) && text[end] != '"'; end++ {
			if text[end] == '\\' {
				end++
			}
		}
		end = min(end+1, len(text))
		masked = appendString(append(masked, text[:start]...), text[start:end])
		text = text[end:]
	}
}

// appendString masks a string's decoded value, since an escape may hide a credential's name.
func appendString(to, quoted []byte) []byte {
	const shortest = len(`"token=x"`)
	start := len(to)
	to = append(to, quoted...)
	if len(quoted) < shortest {
		return to
	}
	var decoded string
	if !bytes.ContainsRune(quoted, '\\') || json.Unmarshal(quoted, &decoded) != nil {
		Mask(to[start+1 : len(to)-1])
		return to
	}
	plain := []byte(decoded)
	if !Mask(plain) {
		return to
	}
	requoted, _ := json.Marshal(string(plain)) // a string always has an encoding
	return append(to[:start], requoted...)
}
