package xmltree

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"strings"
	"unicode/utf8"
)

const (
	byteOrderMark   = "\uFEFF"
	maxEncodingName = 64
)

// otherEncodings are the first bytes that identify an encoding (XML 1.0 F.1), longest first.
var otherEncodings = []struct{ start, name string }{
	{"\x00\x00\xFE\xFF", "UTF-32BE"}, {"\xFF\xFE\x00\x00", "UTF-32LE"},
	{"\x00\x00\x00<", "UTF-32BE"}, {"<\x00\x00\x00", "UTF-32LE"},
	{"\x4C\x6F\xA7\x94", "EBCDIC"},
	{"\xFE\xFF", "UTF-16BE"}, {"\xFF\xFE", "UTF-16LE"},
	{"\x00<", "UTF-16BE"}, {"<\x00", "UTF-16LE"},
}

const usualDeclaration = `<?xml version="1.0" encoding="UTF-8"?>`

// prolog reads the byte order mark and the XML declaration, and checks that
// all of the source is UTF-8 and has only characters that XML allows.
func (p *parser) prolog() error {
	if !p.skip(usualDeclaration) {
		for _, other := range otherEncodings {
			if strings.HasPrefix(p.source, other.start) {
				return p.notUTF8(0, other.name, "the document is encoded in "+other.name)
			}
		}
		p.skip(byteOrderMark)
		if err := p.declaration(); err != nil {
			return err
		}
	}
	return p.checkCharacters()
}

// declaration reads production 23 of XML 1.0, if it is there.
func (p *parser) declaration() error {
	start := p.at
	if !p.skip("<?xml") || spaceLength(p.source[p.at:]) == 0 {
		p.at = start
		return nil
	}
	minor, isOne := strings.CutPrefix(p.setting("version", ""), "1.")
	encoding, standalone := p.setting("encoding", "UTF-8"), p.setting("standalone", "no")
	p.skipSpace()
	switch {
	case !isOne || minor == "" || strings.Trim(minor, "0123456789") != "", standalone != "yes" && standalone != "no",
		encoding == "" || len(encoding) > maxEncodingName || NCNameLength(encoding) < len(encoding), !p.skip("?>"):
		return p.fail(start, "the XML declaration is malformed; write %s", usualDeclaration)
	case !strings.EqualFold(encoding, "UTF-8") && !strings.EqualFold(encoding, "UTF8"):
		return p.notUTF8(start, encoding, "the document declares the encoding "+encoding)
	}
	return nil
}

// setting reads one name="value" of the declaration, or nothing.
func (p *parser) setting(name, absent string) string {
	start := p.at
	if p.skipSpace() && p.skip(name) && p.skipToValue() {
		if value, _, closed := strings.Cut(p.source[p.at:], p.source[p.at-1:p.at]); closed {
			p.at += len(value) + 1
			return value
		}
	}
	p.at = start
	return absent
}

// printableLength counts the leading bytes from space to DEL, eight at a time.
func printableLength(text string) int {
	const ones = 0x0101010101010101
	n := 0
	for ; n+8 <= len(text); n += 8 {
		word := binary.LittleEndian.Uint64([]byte(text[n : n+8]))
		if outside := (word | (word - ones*' ')) & (ones * 0x80); outside != 0 {
			return n + bits.TrailingZeros64(outside)/8
		}
	}
	for n < len(text) && text[n] >= ' ' && text[n] < utf8.RuneSelf {
		n++
	}
	return n
}

func (p *parser) checkCharacters() error {
	for i := printableLength(p.source); i < len(p.source); i += printableLength(p.source[i:]) {
		r, size := utf8.DecodeRuneInString(p.source[i:])
		if r == utf8.RuneError && size == 1 {
			return p.notUTF8(i, "an 8-bit code page",
				fmt.Sprintf("byte 0x%02X is not UTF-8, "+
					"so the document is probably in a code page such as Windows-1252 or ISO-8859-1", p.source[i]))
		}
		if !isChar(r) {
			return p.fail(i, "character U+%04X is not allowed in XML", r)
		}
		i += size
	}
	return nil
}

func (p *parser) notUTF8(offset int, encoding, finding string) error {
	return &Error{Line: lineOf(p.source, offset), Encoding: encoding, Reason: finding + "; save it as UTF-8"}
}

// misc skips white space, comments and processing instructions.
func (p *parser) misc() error {
	for {
		p.skipSpace()
		if skipped, err := p.skipMarkup(); err != nil || !skipped {
			return err
		}
	}
}

// skipMarkup skips one comment or processing instruction.
func (p *parser) skipMarkup() (bool, error) {
	start := p.at
	switch {
	case p.skip("<!--"):
		end := strings.Index(p.source[p.at:], "--")
		if end < 0 {
			return false, p.fail(start, "a comment is not closed")
		}
		if p.at += end; !p.skip("-->") {
			return false, p.fail(p.at, "-- is not allowed inside a comment")
		}
	case p.skip("<?"):
		target := p.ncName()
		if strings.EqualFold(target, "xml") {
			return false, p.fail(start, "the XML declaration must be the very first thing in the document")
		}
		end := strings.Index(p.source[p.at:], "?>")
		if target == "" || end < 0 || end > 0 && !isSpace(p.source[p.at]) {
			return false, p.fail(start, "a processing instruction is malformed")
		}
		p.at += end + 2
	case strings.HasPrefix(p.source[p.at:], "<!DOCTYPE"):
		return false, p.fail(start, "a DOCTYPE is not accepted; remove it")
	default:
		return false, nil
	}
	return true, nil
}
