package media

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"mcxd/internal/lib/unsupported"

	"github.com/pion/sdp/v3"
)

// Bounds on a description, parts of which a Leg keeps.
const (
	maxDescription = 32 << 10
	maxSections    = 16
)

// Kind is the media type of a stream, as an m= line has it.
type Kind string

// The kinds of stream that are relayed.
const (
	Audio Kind = "audio"
	Video Kind = "video"
)

// direction is what a participant does with a stream (RFC 3264 5.1).
type direction struct{ sends, receives bool }

var directions = map[string]direction{
	"sendrecv": {true, true}, "sendonly": {true, false}, "recvonly": {false, true}, "inactive": {},
}

// mirrored names the direction with which we answer.
func (d direction) mirrored() string {
	for name, ours := range directions {
		if ours == (direction{d.receives, d.sends}) {
			return name
		}
	}
	return ""
}

// mediaLine is what an m= line says besides its port, as it was written.
type mediaLine struct {
	kind           Kind
	proto, formats string
}

func (m mediaLine) relayed() bool {
	return (m.kind == Audio || m.kind == Video) && (m.proto == "RTP/AVP" || m.proto == "RTP/AVPF")
}

// section is one stream of a Description.
type section struct {
	mediaLine
	// The rest is set only for a stream of a kind and a protocol that are relayed.
	port, rtcpPort uint16
	addr, rtcpAddr netip.Addr // not valid for a host name, which is never looked up
	direction      direction
	mux            bool
	formats        []format
}

// Description is a participant's offer or answer.
type Description struct{ sections []section }

// Parse reads a session description (RFC 8866).
func Parse(text string) (*Description, error) {
	plain, lines, err := simplify(text)
	if err != nil {
		return nil, fmt.Errorf("the SDP body %w", err)
	}
	var parsed sdp.SessionDescription
	if err := parsed.UnmarshalString(plain); err != nil {
		return nil, fmt.Errorf("the SDP body is malformed: %.120s", err.Error())
	}
	if len(parsed.MediaDescriptions) != len(lines) {
		return nil, errors.New("the SDP body is malformed")
	}
	d := &Description{sections: make([]section, len(lines))}
	for i, line := range lines {
		if d.sections[i].mediaLine = line; line.relayed() {
			if err := d.sections[i].read(&parsed, parsed.MediaDescriptions[i]); err != nil {
				return nil, fmt.Errorf("the %s stream of the SDP body %w", line.kind, err)
			}
		}
	}
	return d, nil
}

// simplify keeps the lines that matter, in the order of the grammar, and returns
// the m= lines apart. pion/sdp refuses a whole description for one line out of
// order, or for a protocol that it does not list, such as floor control's "udp".
func simplify(text string) (plain string, lines []mediaLine, err error) {
	switch text = strings.TrimSpace(text); {
	case len(text) > maxDescription:
		return "", nil, unsupported.Errorf("is longer than %d bytes", maxDescription)
	case !strings.HasPrefix(text, "v=0"):
		return "", nil, errors.New("does not begin with v=0")
	}
	var connection string
	var rest strings.Builder
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\r' || r == '\n' }) {
		switch key, value, _ := strings.Cut(strings.TrimSpace(line), "="); {
		case key == "m":
			fields := strings.Fields(value)
			if len(fields) < 4 {
				return "", nil, errors.New("needs m= lines with a media type, a port, a protocol and a format")
			}
			if len(lines) == maxSections {
				return "", nil, unsupported.Errorf("may have only %d m= lines", maxSections)
			}
			m := mediaLine{Kind(fields[0]), fields[2], strings.Join(fields[3:], " ")}
			if lines = append(lines, m); !m.relayed() {
				value = "application 0 UDP x"
			}
			rest.WriteString("m=" + value + "\r\n")
		case len(lines) > 0 && !lines[len(lines)-1].relayed():
		case key == "c" && len(lines) == 0:
			connection = "c=" + value + "\r\n"
		case key == "c", key == "a":
			rest.WriteString(key + "=" + value + "\r\n")
		}
	}
	return "v=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns=-\r\n" + connection + "t=0 0\r\n" + rest.String(), lines, nil
}

func (s *section) read(session *sdp.SessionDescription, m *sdp.MediaDescription) error {
	if s.port = uint16(m.MediaName.Port.Value); s.port == 0 {
		return nil
	}
	connection := m.ConnectionInformation
	if connection == nil {
		connection = session.ConnectionInformation
	}
	if connection == nil || connection.Address == nil {
		return errors.New("has no c= line with an address")
	}
	s.addr = addressIn(connection.Address.Address)
	s.rtcpAddr, s.rtcpPort, s.direction = s.addr, s.port+1, directions["sendrecv"]
	for _, a := range slices.Concat(session.Attributes, m.Attributes) {
		if d, ok := directions[a.Key]; ok {
			s.direction = d
		}
	}
	if s.addr.IsUnspecified() { // the old way to hold (RFC 3264 8.4)
		s.direction.receives = false
	}
	_, s.mux = m.Attribute("rtcp-mux")
	s.formats = formatsOf(m)
	if value, ok := m.Attribute("rtcp"); ok {
		return s.readRTCP(value)
	}
	return nil
}

// readRTCP reads the attribute of RFC 3605.
func (s *section) readRTCP(value string) error {
	port, address, _ := strings.Cut(value, " ")
	n, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return errors.New("has an a=rtcp line without a port")
	}
	s.rtcpPort = uint16(n)
	if fields := strings.Fields(address); len(fields) == 3 {
		s.rtcpAddr = addressIn(fields[2])
	}
	return nil
}

func addressIn(text string) netip.Addr {
	host, _, _ := strings.Cut(text, "/")
	addr, _ := netip.ParseAddr(strings.Trim(host, "[]"))
	return addr.Unmap().WithZone("")
}

// document is a description of ours while it is written.
type document struct{ sdp.SessionDescription }

func newDocument(addr netip.Addr, id uint64) *document {
	family := "IP4"
	if addr.Is6() {
		family = "IP6"
	}
	host := addr.WithZone("").String()
	return &document{sdp.SessionDescription{
		Origin: sdp.Origin{
			Username: "-", SessionID: id, NetworkType: "IN", AddressType: family, UnicastAddress: host,
		},
		SessionName: "-",
		ConnectionInformation: &sdp.ConnectionInformation{
			NetworkType: "IN", AddressType: family, Address: &sdp.Address{Address: host},
		},
		TimeDescriptions: []sdp.TimeDescription{{}},
	}}
}

func (d *document) add(line mediaLine, port uint16) *sdp.MediaDescription {
	m := &sdp.MediaDescription{MediaName: sdp.MediaName{
		Media: string(line.kind), Port: sdp.RangedPort{Value: int(port)}, Protos: []string{line.proto},
		Formats: []string{line.formats},
	}}
	d.MediaDescriptions = append(d.MediaDescriptions, m)
	return m
}

func (d *document) addStream(line mediaLine, port uint16, f format, direction string, mux bool) {
	line.formats = strconv.Itoa(int(f.number))
	m := d.add(line, port)
	if line.kind == Audio {
		m.MediaTitle = new(sdp.Information("speech")) // TS 24.379 6.2.1
	}
	m.WithValueAttribute("rtpmap", line.formats+" "+f.encoding)
	if f.parameters != "" {
		m.WithValueAttribute("fmtp", line.formats+" "+f.parameters)
	}
	if m.WithPropertyAttribute(direction); mux {
		m.WithPropertyAttribute("rtcp-mux")
	}
}

func (d *document) text(version uint64) string {
	d.Origin.SessionVersion = version
	out, _ := d.Marshal() // it has no failure
	return string(out)
}
