package xmltree

import (
	"fmt"
	"strings"
)

const (
	// MaxPost is the size limit of a POST body.
	MaxPost = 1 << 20
	// minBytesPerTag bounds the tags of a document by its size limit, because a
	// tree needs far more memory for each tag than the source does.
	minBytesPerTag = 16
)

// TooLarge is the error for more bytes than the limit.
func TooLarge(limit int) error {
	return fmt.Errorf("the document is larger than the limit of %d bytes", limit)
}

// CheckSize refuses a source with too many bytes or tags for the limit.
func CheckSize(source string, limit int) error {
	if len(source) > limit {
		return TooLarge(limit)
	}
	if tags := strings.Count(source, "<"); tags > limit/minBytesPerTag {
		return fmt.Errorf("the document has %d tags, and the limit is %d", tags, limit/minBytesPerTag)
	}
	return nil
}

// Weight returns the smallest limit with which CheckSize accepts the source.
func Weight(source string) int {
	return max(len(source), minBytesPerTag*strings.Count(source, "<"))
}
