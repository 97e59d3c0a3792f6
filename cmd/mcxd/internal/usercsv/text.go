package usercsv

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// decode returns a file's text, with LF for every line end. guessed is true if
// nothing in the file showed its encoding, so that it was read as Windows-1252.
func decode(data []byte) (text string, guessed bool, err error) {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	var from encoding.Encoding
	switch zero := bytes.IndexByte(data[:min(len(data), 64)], 0); {
	case starts("PK\x03\x04"), starts("\xd0\xcf\x11\xe0"):
		return "", false, errors.New("it is a workbook: save the sheet as CSV")
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		from = utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM)
	case starts("\xff\xfe"), starts("\xfe\xff"), zero >= 0 && zero%2 == 1:
		from = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case zero >= 0:
		from = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case utf8.Valid(data) || starts("\xef\xbb\xbf") || hasUTF8(data):
		from = unicode.UTF8
	default:
		from, guessed = charmap.Windows1252, true
	}
	if data, err = from.NewDecoder().Bytes(data); err != nil {
		return "", false, err
	}
	normaliser := strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "", "\u200b", "")
	text = normaliser.Replace(string(data))
	if bad := strings.IndexAny(text, "\ufffd\x00"); bad >= 0 {
		return "", false, fmt.Errorf("line %d has a damaged character, or mixes encodings: "+
			"mend it, and save the file as CSV UTF-8", 1+strings.Count(text[:bad], "\n"))
	}
	return strings.TrimSuffix(text, "\x1a"), guessed, nil
}

// hasUTF8 reports whether a line has characters beyond ASCII and is valid UTF-8,
// which text in a code page hardly ever is.
func hasUTF8(data []byte) bool {
	for line := range bytes.Lines(data) {
		if utf8.Valid(line) && utf8.RuneCount(line) < len(line) {
			return true
		}
	}
	return false
}
