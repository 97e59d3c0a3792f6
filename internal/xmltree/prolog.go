package xmltree

import (
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

const byteOrderMark = "\uFEFF"

// otherEncodings are the first bytes that give an encoding away (XML 1.0 F.1),
// longest first.
var otherEncodings = []struct{ start, name string }{
	{"\x00\x00\xFE\xFF", "UTF-32BE"}, {"\xFF\xFE\x00\x00", "UTF-32LE"},
	{"\x00\x00\x00<", "UTF-32BE"}, {"<\x00\x00\x00", "UTF-32LE"},
	{"\x4C\x6F\xA7\x94", "EBCDIC"},
	{"\xFE\xFF", "UTF-16BE"}, {"\xFF\xFE", "UTF-16LE"},
	{"\x00<", "UTF-16BE"}, {"<\x00", "UTF-16LE"},
}

// declaration is production 23 of XML 1.0.
var declaration = regexp.MustCompile(strings.NewReplacer(`\s`, `[ \t\r\n]`).Replace(
	`^<\?xml\s+version\s*=\s*(?:"1\.[0-9]+"|'1\.[0-9]+')` +
		`(?:\s+encoding\s*=\s*(?:"([A-Za-z][\w.-]*)"|'([A-Za-z][\w.-]*)'))?` +
		`(?:\s+standalone\s*=\s*(?:"(?:yes|no)"|'(?:yes|no)'))?\s*\?>`))

// usualDeclaration spares nearly every message the regular expression.
const usualDeclaration = `<?xml version="1.0" encoding="UTF-8"?>`

// prolog reads the byte order mark and the XML declaration, and checks that
// all of the source is UTF-8 and has only characters that XML allows.
func (p *parser) prolog() error {
	for _, other := range otherEncodings {
		if strings.HasPrefix(p.source, other.start) {
			return p.notUTF8(0, other.name, "the document is encoded in "+other.name)
		}
	}
	p.skip(byteOrderMark)
	if rest := p.source[p.at:]; !p.skip(usualDeclaration) && len(rest) > 5 && rest[:5] == "<?xml" && isSpace(rest[5]) {
		match := declaration.FindStringSubmatch(rest)
		if match == nil {
			return p.fail(p.at, "the XML declaration is malformed; write %s", usualDeclaration)
		}
		if name := match[1] + match[2]; name != "" && !strings.EqualFold(name, "UTF-8") && !strings.EqualFold(name, "UTF8") {
			return p.notUTF8(p.at, name, "the document declares the encoding "+name)
		}
		p.at += len(match[0])
	}
	return p.checkCharacters()
}

func (p *parser) checkCharacters() error {
	for i := 0; i < len(p.source); i++ {
		c := p.source[i]
		if c >= ' ' && c < utf8.RuneSelf || isSpace(c) {
			continue
		}
		r, size := utf8.DecodeRuneInString(p.source[i:])
		if r == utf8.RuneError && size == 1 {
			return p.notUTF8(i, "an 8-bit code page",
				fmt.Sprintf("byte 0x%02X is not UTF-8, so the document is probably in a code page such as Windows-1252 or ISO-8859-1", c))
		}
		if !isChar(r) {
			return p.fail(i, "character U+%04X is not allowed in XML", r)
		}
		i += size - 1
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
