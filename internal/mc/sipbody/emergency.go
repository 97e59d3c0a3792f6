package sipbody

import "strings"

// LooksLikeEmergency reports whether a body seems to set an emergency, alert or imminent peril
// indicator. It only sets the priority of a request during overload, when there is no time to
// parse, so it reads no XML and allocates nothing.
func LooksLikeEmergency(body string) bool {
	for {
		before, after, found := strings.Cut(body, "-ind")
		if !found {
			return false
		}
		body = after
		indicator := strings.HasSuffix(before, "emergency") || strings.HasSuffix(before, "alert") ||
			strings.HasSuffix(before, "imminentperil")
		tag := before[strings.LastIndexByte(before, '<')+1:]
		if indicator && !strings.HasPrefix(tag, "/") && opensWithTrue(after[:min(len(after), 512)]) {
			return true
		}
	}
}

// opensWithTrue reads from the end of an element's name to the first end tag.
func opensWithTrue(rest string) bool {
	if rest == "" || rest[0] != '>' && rest[0] > ' ' {
		return false
	}
	content, _, _ := strings.Cut(rest, "</")
	value := strings.TrimSpace(content[strings.LastIndexByte(content, '>')+1:])
	return value == "true" || value == "1"
}
