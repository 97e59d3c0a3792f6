package sipmsg

import (
	"fmt"
	"math"
	"math/big"
	"net"
	"slices"
	"strings"
	"testing"
)

func (h HostPort) written() string { return net.JoinHostPort(h.Host, fmt.Sprint(h.Port)) }

// FuzzHeaderValue checks that a parsed value means the same when it is written out and parsed again.
func FuzzHeaderValue(f *testing.F) {
	for _, value := range []string{
		`"a;\"<" <sip:a@[::1]:5;lr>;tag=1`, "sips:b@y:1;transport=TCP",
		"SIP / 2.0 / UDP [::1] : 5 ;rport", "007  BYE", "4294967296",
	} {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value string) {
		if a, err := ParseAddress(value); err == nil {
			again, err := ParseAddress("<" + a.URI + ">" + string(a.Params))
			if err != nil || again.URI != a.URI || again.Params.Get("tag") != a.Params.Get("tag") {
				t.Errorf("%+v came back as %+v, %v", a, again, err)
			}
		}
		if via, err := ParseVia(value); err == nil && via.SentBy.Addr().IsValid() {
			again, err := ParseVia("SIP/2.0/UDP " + via.SentBy.written())
			if err != nil || again.SentBy.Addr() != via.SentBy.Addr() || again.SentBy.Port != via.SentBy.Port {
				t.Errorf("%+v came back as %+v, %v", via, again, err)
			}
		}
		target, err := ParseTarget(value)
		if err == nil && (target.Host == "" || !strings.Contains(value, target.Host)) {
			t.Errorf("the target's host is %q", target.Host)
		}
		number, method, err := ParseCSeq(value)
		if err == nil && !slices.Equal(strings.Fields("1" + value)[1:], []string{method}) {
			t.Errorf("the CSeq is %d %q", number, method)
		}
		seconds, err := ParseSeconds(value)
		want, isNumber := new(big.Int).SetString(value, 10)
		if isNumber = isNumber && value[0] >= '0'; isNumber != (err == nil) ||
			isNumber && int64(seconds) != slices.MinFunc([]*big.Int{want, big.NewInt(math.MaxUint32)},
				(*big.Int).Cmp).Int64() {
			t.Errorf("the seconds are %d, %v", seconds, err)
		}
	})
}

// FuzzQuotedParameter checks that any text stays inside its quotes.
func FuzzQuotedParameter(f *testing.F) {
	f.Add(`a";tag=2,<b>\`)
	f.Fuzz(func(t *testing.T, text string) {
		item := Quote(text) + " <sip:a@x>;p=" + Quote(text) + ";tag=1"
		items := slices.Collect(Split(item+","+item, ','))
		a, err := ParseAddress(items[0])
		if err != nil || len(items) != 2 || a.URI != "sip:a@x" ||
			a.Params.Without("p") != ";tag=1" || HasControl(item) ||
			a.Params.Get("p") != Printable(strings.ToValidUTF8(text, "?")) {
			t.Errorf("%q was read as %+v, %v", items, a, err)
		}
		if got, _ := ParseWarning("399 x " + Quote(text)); Quote(got) != Quote(text) {
			t.Errorf("as a warning it came back as %q", got)
		}
	})
}

func partsOf(contentType, body string) ([]Part, error) {
	return (&Message{Headers: []Header{{"Content-Type", contentType}}, Body: body}).Parts()
}

func FuzzMultipart(f *testing.F) {
	f.Add("--b\r\nc: multipart/x;\r\n boundary=\"c\"\r\n\r\n--c\n\nx\n--c--\r\n" +
		"--b \r\nContent-Type: A/B;q\r\n\r\ny\r\r\n--b--")
	f.Fuzz(func(t *testing.T, body string) {
		contentType, joined := join([]Part{{"a/b", body}, {"c/d", body}})
		parts, err := partsOf(contentType, joined)
		if err != nil || !slices.Equal(parts, []Part{{"a/b", body}, {"c/d", body}}) {
			t.Errorf("as a part it came back as %q, %v", parts, err)
		}
		parts, _ = partsOf("multipart/mixed;boundary=b", body)
		for _, part := range parts {
			var inOrder bool
			_, body, inOrder = strings.Cut(body, part.Body)
			if !inOrder || len(parts) > maxParts || strings.HasPrefix(part.Type, "multipart/") {
				t.Fatalf("the parts are %q", parts)
			}
		}
	})
}
