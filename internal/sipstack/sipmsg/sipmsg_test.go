package sipmsg

import (
	"bytes"
	"io"
	"mime"
	"mime/multipart"
	"net/textproto"
	"slices"
	"strings"
	"testing"
)

func TestAddresses(t *testing.T) {
	for text, want := range map[string]Address{
		`sip:a@x`:                              {URI: "sip:a@x"},
		`sip:a@x ; tag=1`:                      {"sip:a@x", "; tag=1"},
		`Ana <sip:a@x;lr>;tag=1`:               {"sip:a@x;lr", ";tag=1"},
		`"<\">;" <sip:a@[::1]:5>`:              {URI: "sip:a@[::1]:5"},
		`sip:a@x;+sip.instance="<urn:uuid:1>"`: {"sip:a@x", `;+sip.instance="<urn:uuid:1>"`},
	} {
		if got, err := ParseAddress(text); got != want || err != nil {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "ana", "<sip:a@x", "<sip:a@x> b", "<>", "Ana sip:a@x", `"open <sip:a@x>`} {
		if got, err := ParseAddress(text); err == nil {
			t.Errorf("%s was read as %+v", text, got)
		}
	}
}

func TestParams(t *testing.T) {
	p := Params(`; TAG = 7;lr;x="a;\"b\", c";expires=5`)
	if p.Get("tag") != "7" || !p.Has("LR") || p.Get("x") != `a;"b", c` || p.Has("a") {
		t.Errorf("misread: tag %q, x %q", p.Get("tag"), p.Get("x"))
	}
	if got := p.Without("Expires"); got != `;TAG = 7;lr;x="a;\"b\", c"` {
		t.Errorf("without expires: %s", got)
	}
}

func TestSeconds(t *testing.T) {
	for text, want := range map[string]uint32{"0": 0, "4294967295": 1<<32 - 1, "99999999999999999999999": 1<<32 - 1} {
		if got, err := ParseSeconds(text); got != want || err != nil {
			t.Errorf("%s: got %d, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "-1", "1.5", "99999999999x"} {
		if _, err := ParseSeconds(text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func TestWarningText(t *testing.T) {
	for value, want := range map[string]string{
		`399 x "120 user is not affiliated"`: "120 user is not affiliated",
		`399 [::1]:5060 ""`:                  "",
		`399 x "no group \"a\", or b"`:       `no group "a", or b`,
		`399 x "ends in \"a\""`:              `ends in "a"`,
		`399 x "a\\b \c \\"`:                 `a\b c \`,
		`399 x "not closed`:                  "not closed",
		`399 x "an "inner" quote"`:           `an "inner" quote`,
	} {
		if got, ok := ParseWarning(value); got != want || !ok {
			t.Errorf("%s: got %q, %v", value, got, ok)
		}
	}
	for _, value := range []string{"", "399 x no quotes"} {
		if got, ok := ParseWarning(value); got != "" || ok {
			t.Errorf("%q was read as %q", value, got)
		}
	}
}

func TestTextCannotLeaveItsHeader(t *testing.T) {
	m := Message{
		Status: 403, Reason: "No\r\nA: b",
		Headers: []Header{{"Warning", Quote("x\"\\\r\nB: c")}, {"Subject", "\nC: d"}},
	}
	const want = "SIP/2.0 403 No  A: b\r\nWarning: \"x\\\"\\\\  B: c\"\r\nSubject:  C: d\r\nContent-Length: 0\r\n\r\n"
	if got := string(m.Bytes()); got != want {
		t.Errorf("got %q", got)
	}
}

var someParts = []Part{{"text/a", "one\r\n\r\n--not it\r\n"}, {"text/b", ""}, {"text/c", "--"}}

func TestPartsThatTheStandardLibraryWrote(t *testing.T) {
	var body bytes.Buffer
	w := multipart.NewWriter(&body)
	_ = w.SetBoundary("needs: (quotes)")
	for _, part := range someParts {
		out, _ := w.CreatePart(textproto.MIMEHeader{
			"Content-Id": {"<1>"}, "Content-Type": {strings.ToUpper(part.Type) + "; charset=utf-8"},
		})
		_, _ = io.WriteString(out, part.Body)
	}
	_ = w.Close()
	m := Message{
		Headers: []Header{{"content-type", w.FormDataContentType()}},
		Body:    "a preamble\r\n" + body.String() + "an epilogue",
	}
	if got, err := m.Parts(); !slices.Equal(got, someParts) {
		t.Errorf("got %q, %v", got, err)
	}
}

func carrying(parts []Part) *Message {
	return Parse((&Message{Status: 200, Reason: "OK"}).BytesWith(parts))
}

func TestPartsThatTheStandardLibraryReads(t *testing.T) {
	m := carrying(someParts)
	_, params, _ := mime.ParseMediaType(m.Get("Content-Type"))
	var got []Part
	r := multipart.NewReader(strings.NewReader(m.Body), params["boundary"])
	for part, err := r.NextPart(); err == nil; part, err = r.NextPart() {
		body, _ := io.ReadAll(part)
		got = append(got, Part{part.Header.Get("Content-Type"), string(body)})
	}
	if !slices.Equal(got, someParts) {
		t.Errorf("got %q", got)
	}
}

func TestNestingIsFlattenedAndBounded(t *testing.T) {
	m := carrying(someParts)
	for depth := 1; depth <= maxNesting; depth++ {
		if parts, err := m.Parts(); len(parts) != 2+depth {
			t.Fatalf("depth %d: %d parts, %v", depth, len(parts), err)
		}
		inner := Part{m.Get("Content-Type"), m.Body}
		m = carrying([]Part{inner, {"text/d", "beside"}})
	}
	if _, err := m.Parts(); err == nil {
		t.Error("nesting has no bound")
	}
}

// What is read without a defect is read the same again once it has been written.
func FuzzParse(f *testing.F) {
	f.Add("PUBLISH sip:a@x SIP/2.0\r\nv: SIP/2.0/UDP [::1]:5;rport\r\nm: \"a\" <sip:a@x;lr>;q=1, sip:b@y\r\n" +
		"c: multipart/mixed;boundary=b\r\n\r\n--b\r\nContent-Type: a/b\r\n\r\nx\r\n--b--")
	f.Add("SIP/2.0 200 OK\r\nCSeq: 1\r\n NOTIFY\r\n\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		m := Parse([]byte(text))
		if m == nil {
			return
		}
		_, _ = m.Parts()
		for _, h := range m.Headers {
			for item := range Split(h.Value, ',') {
				address, _ := ParseAddress(item)
				_, _ = ParseTarget(address.URI)
				_, _ = ParseVia(item)
			}
		}
		if m.Defect != nil || m.Count("Content-Length") > 0 || HasControl(m.URI) ||
			slices.ContainsFunc(m.Headers, func(h Header) bool { return !IsToken(h.Name) }) ||
			m.Status == 0 && !IsToken(m.Method) {
			return
		}
		again := Parse(m.Bytes())
		if again == nil || again.Body != m.Body || !slices.Equal(again.Headers[:len(again.Headers)-1], m.Headers) {
			t.Errorf("%+v came back as %+v", m, again)
		}
	})
}
