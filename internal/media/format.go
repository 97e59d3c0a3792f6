package media

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/pion/sdp/v3"
)

// format is a codec under the payload type number that one participant assigns to it.
type format struct {
	number     uint8
	encoding   string // as in a=rtpmap: AMR-WB/16000
	parameters string // as in a=fmtp
}

// staticEncodings are the payload types of RFC 3551 6 that need no a=rtpmap.
var staticEncodings = map[uint8]string{
	0: "PCMU/8000", 3: "GSM/8000", 4: "G723/8000", 8: "PCMA/8000", 9: "G722/8000", 18: "G729/8000",
	26: "JPEG/90000", 31: "H261/90000", 34: "H263/90000",
}

// videoEncodings identifies the video codecs in a list that also has audio codecs.
var videoEncodings = []string{
	"h261", "h263", "h263-1998", "h263-2000", "h264", "h265", "h266", "jpeg", "mp4v-es", "vp8", "vp9", "av1",
}

// auxiliary encodings carry no speech or picture by themselves.
var auxiliary = []string{"telephone-event", "cn", "red", "rtx", "ulpfec", "flexfec", "flexfec-03"}

// framing lists the parameters that change the layout of a payload, each 0 by
// default (RFC 4867 8.1, RFC 6184 8.1). Nothing is transcoded, so they must agree.
var framing = []string{"octet-align", "crc", "robust-sorting", "interleaving", "packetization-mode"}

func formatsOf(m *sdp.MediaDescription) []format {
	var formats []format
	for _, name := range m.MediaName.Formats {
		number, err := strconv.ParseUint(name, 10, 7)
		// 64 to 95 would be mistaken for RTCP (RFC 5761 4).
		if err != nil || number >= 64 && number < 96 ||
			slices.ContainsFunc(formats, func(f format) bool { return f.number == uint8(number) }) {
			continue
		}
		f := format{number: uint8(number), encoding: staticEncodings[uint8(number)]}
		for _, a := range m.Attributes {
			switch about, value, _ := strings.Cut(a.Value, " "); {
			case about != name:
			case a.Key == "rtpmap":
				f.encoding = printable(value)
			case a.Key == "fmtp":
				f.parameters = printable(value)
			}
		}
		if f.encoding != "" && !slices.Contains(auxiliary, f.name()) {
			formats = append(formats, f)
		}
	}
	return formats
}

// printable keeps what may be passed on to the other participants.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return -1
		}
		return r
	}, strings.TrimSpace(text))
}

func (f format) name() string {
	name, _, _ := strings.Cut(f.encoding, "/")
	return strings.ToLower(name)
}

func (f format) parameter(name string) string {
	for item := range strings.SplitSeq(f.parameters, ";") {
		if key, value, _ := strings.Cut(item, "="); strings.EqualFold(strings.TrimSpace(key), name) {
			return cmp.Or(strings.TrimSpace(value), "1")
		}
	}
	return "0"
}

// matches reports whether a packet of one format is a packet of the other.
func (f format) matches(g format) bool {
	return strings.EqualFold(strings.TrimSuffix(f.encoding, "/1"), strings.TrimSuffix(g.encoding, "/1")) &&
		!slices.ContainsFunc(framing, func(name string) bool { return f.parameter(name) != g.parameter(name) })
}

func (f format) String() string {
	text := f.encoding
	for _, name := range framing {
		if value := f.parameter(name); value != "0" {
			text += " " + name + "=" + value
		}
	}
	return text
}
