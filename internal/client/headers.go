package client

import (
	"fmt"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"

	"mcxd/internal/sipstack/sipmsg"
)

// malformed is the name of the header that replaces one that cannot be parsed. Its value is
// the name of that header. A peer cannot send it, since a header's name ends at the first colon.
const malformed = "malformed:"

// newParser returns sipgo's parser, with typed values only for the headers that transactions need.
// Contact and Record-Route stay text, because sipgo splits their quoted parameters or drops them.
func newParser() *sip.Parser {
	defaults := sip.DefaultHeadersParser() // shared by the whole process, so never changed
	parsers := map[string]sip.HeaderParser{
		"content-length": defaults["content-length"], "l": defaults["l"],
		"m": func(_ []byte, value string) (sip.Header, error) { return sip.NewHeader("Contact", value), nil },
	}
	for long, compact := range map[string]string{
		"Via": "v", "From": "f", "To": "t", "Call-ID": "i", "CSeq": "cseq", "Content-Type": "c",
	} {
		parse := tolerant(long, defaults[compact])
		parsers[strings.ToLower(long)], parsers[compact] = parse, parse
	}
	parser := sip.NewParser(sip.WithHeadersParsers(parsers))
	parser.MaxMessageLength = maxMessage
	return parser
}

// tolerant makes a bad header cause a 400, where sipgo would drop the datagram or close the
// connection. It also normalises the names of parameters, which sipgo compares exactly.
func tolerant(name string, parse sip.HeaderParser) sip.HeaderParser {
	return func(lowerName []byte, value string) (sip.Header, error) {
		header, err := parse(lowerName, value)
		// sipgo splits a list by means of this error, whose type is not exported.
		if sipmsg.HasControl(value) || err != nil && err.Error() != "comma detected" {
			return sip.NewHeader(malformed, name), nil
		}
		var params sip.HeaderParams
		switch header := header.(type) {
		case *sip.ViaHeader:
			params = header.Params
		case *sip.FromHeader:
			params = header.Params
		case *sip.ToHeader:
			params = header.Params
		}
		for i, param := range params {
			params[i] = sip.HeaderKV{K: strings.ToLower(strings.TrimSpace(param.K)), V: strings.TrimSpace(param.V)}
		}
		return header, err
	}
}

// checkRequest returns the reason for a 400. sipgo itself checks only Via and CSeq.
func checkRequest(request *sip.Request) error {
	if name := headerValue(request, malformed); name != "" {
		return fmt.Errorf("the %s header cannot be parsed", name)
	}
	for _, name := range []string{"Via", "From", "To", "Call-ID", "CSeq"} {
		if request.GetHeader(name) == nil {
			return fmt.Errorf("there is no %s header", name)
		}
	}
	for _, header := range request.Headers() {
		if sipmsg.HasControl(header.Value()) {
			return fmt.Errorf("the %.40q header has a control character", header.Name())
		}
	}
	return nil
}

// newHeader replaces control characters, which sipgo would write unchecked.
func newHeader(name, value string) sip.Header { return sip.NewHeader(name, sipmsg.Printable(value)) }

// headerValue returns the value of the first header of that name, or "".
func headerValue(message sip.Message, name string) string {
	if headers := message.GetHeaders(name); len(headers) > 0 {
		return headers[0].Value()
	}
	return ""
}

// headerList returns the comma-separated items of all headers of that name.
func headerList(message sip.Message, name string) (items []string) {
	for _, header := range message.GetHeaders(name) {
		items = slices.AppendSeq(items, sipmsg.Split(header.Value(), ','))
	}
	return items
}

// warnings returns the text of each Warning header, each after a colon.
func warnings(message sip.Message) (all string) {
	for _, value := range headerList(message, "Warning") {
		if text, ok := sipmsg.ParseWarning(value); ok {
			value = text
		}
		all += ": " + value
	}
	return all
}
