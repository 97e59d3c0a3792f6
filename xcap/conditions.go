package xcap

import (
	"net/http"
	"strings"
)

// conditions are the preconditions of a request (RFC 9110 13.1). Every node has
// the entity tag of its document (RFC 4825 8.5).
type conditions struct{ match, noneMatch []string }

func conditionsOf(r *http.Request) conditions {
	return conditions{r.Header["If-Match"], r.Header["If-None-Match"]}
}

// check applies both conditions to a write. doc is nil if there is none yet.
func (c conditions) check(doc *Document) error {
	if err := c.checkMatch(doc); err != nil {
		return err
	}
	if c.excludes(doc) {
		return Refuse(http.StatusPreconditionFailed, "If-None-Match failed: the document exists, with the ETag %q", doc.ETag)
	}
	return nil
}

func (c conditions) checkMatch(doc *Document) error {
	switch {
	case c.match == nil:
		return nil
	case doc == nil:
		return Refuse(http.StatusPreconditionFailed, "If-Match failed: the document does not exist")
	case !listsTag(c.match, doc.ETag, false):
		return Refuse(http.StatusPreconditionFailed,
			"If-Match failed: the document now has the ETag %q; read it again", doc.ETag)
	}
	return nil
}

func (c conditions) excludes(doc *Document) bool {
	return doc != nil && listsTag(c.noneMatch, doc.ETag, true)
}

// listsTag also accepts a tag without quotes, as a client finds it in a NOTIFY.
func listsTag(headers []string, etag string, weakToo bool) bool {
	for _, header := range headers {
		for tag := range strings.SplitSeq(header, ",") {
			if tag = strings.TrimSpace(tag); weakToo {
				tag = strings.TrimPrefix(tag, "W/")
			}
			if tag == "*" || strings.Trim(tag, `"`) == etag {
				return true
			}
		}
	}
	return false
}
