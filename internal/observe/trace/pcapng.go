package trace

import (
	"encoding/binary"
	"io"
	"net/netip"
	"slices"
	"strings"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// Framing is how messages become packets.
type Framing string

const (
	// AsIP synthesises IP, UDP and TCP headers, which any tool can read. Wireshark then
	// recognises the protocol by its content, unless it assigns the port to another.
	// A message that was in TLS, or would break TCP reassembly, is still written AsPDU.
	AsIP Framing = "ip"
	// AsPDU writes Wireshark's exported PDUs, which name their protocol.
	AsPDU Framing = "pdu"
)

const (
	linkTypeUpperPDU layers.LinkType = 252
	segmentSize                      = 32 << 10
	maxDatagram                      = 65507
)

// The interfaces of the file.
const (
	ipInterface = iota
	pduInterface
)

type direction struct{ from, to netip.AddrPort }

type capture struct {
	file *pcapgo.NgWriter
	next map[direction]uint32 // TCP sequence numbers
}

// WritePcapng writes messages as a capture file.
func WritePcapng(to io.Writer, entries []Entry, framing Framing) error {
	file, err := pcapgo.NewNgWriterInterface(to, pcapgo.NgInterface{Name: "mcxd", LinkType: layers.LinkTypeRaw},
		pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: "mcxd", Comment: "Credentials are masked."}})
	if err != nil {
		return err
	}
	asPDU := func(entry Entry) bool {
		m := entry.Value
		return framing == AsPDU || m.Transport == TLS || m.Partial || m.Transport == UDP && len(m.Data) > maxDatagram
	}
	// libpcap refuses a file with two link types, so the second is there only if it is used.
	if slices.ContainsFunc(entries, asPDU) {
		if _, err := file.AddInterface(pcapgo.NgInterface{Name: "mcxd-pdu", LinkType: linkTypeUpperPDU}); err != nil {
			return err
		}
	}
	c := capture{file, map[direction]uint32{}}
	for _, entry := range entries {
		switch m := entry.Value; {
		case asPDU(entry):
			err = c.write(m, pduInterface, exportedPDU(m))
		case m.Transport == UDP:
			way := m.direction()
			header := &layers.UDP{SrcPort: layers.UDPPort(way.from.Port()), DstPort: layers.UDPPort(way.to.Port())}
			err = c.writeIP(m, header, layers.IPProtocolUDP, m.Data)
		default:
			err = c.writeSegments(m)
		}
		if err != nil {
			return err
		}
	}
	return file.Flush()
}

func (m *Message) direction() direction {
	if m.Sent {
		return direction{m.Local, m.Remote}
	}
	return direction{m.Remote, m.Local}
}

func (c capture) writeSegments(m *Message) error {
	way := m.direction()
	for data := range slices.Chunk(m.Data, segmentSize) {
		segment := &layers.TCP{
			SrcPort: layers.TCPPort(way.from.Port()), DstPort: layers.TCPPort(way.to.Port()),
			Seq: 1 + c.next[way], Ack: 1 + c.next[direction{way.to, way.from}], ACK: true, PSH: true, Window: 1<<16 - 1,
		}
		c.next[way] += uint32(len(data))
		if err := c.writeIP(m, segment, layers.IPProtocolTCP, data); err != nil {
			return err
		}
	}
	return nil
}

type transportLayer interface {
	gopacket.SerializableLayer
	SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
}

type networkLayer interface {
	gopacket.SerializableLayer
	gopacket.NetworkLayer
}

func (c capture) writeIP(m *Message, transport transportLayer, protocol layers.IPProtocol, data []byte) error {
	const hops = 64
	way := m.direction()
	from, to := way.from.Addr().AsSlice(), way.to.Addr().AsSlice()
	var network networkLayer = &layers.IPv6{Version: 6, HopLimit: hops, NextHeader: protocol, SrcIP: from, DstIP: to}
	if way.from.Addr().Is4() {
		network = &layers.IPv4{Version: 4, TTL: hops, Protocol: protocol, SrcIP: from, DstIP: to}
	}
	if err := transport.SetNetworkLayerForChecksum(network); err != nil {
		return err
	}
	packet, options := gopacket.NewSerializeBuffer(), gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if err := gopacket.SerializeLayers(packet, options, network, transport, gopacket.Payload(data)); err != nil {
		return err
	}
	return c.write(m, ipInterface, packet.Bytes())
}

func (c capture) write(m *Message, on int, packet []byte) error {
	var options pcapgo.NgPacketOptions
	if m.Transport == TLS {
		options.Comments = append(options.Comments, "Sent in TLS.")
	}
	if m.Partial {
		options.Comments = append(options.Comments, "The body is not kept whole, or is not as long as stated.")
	}
	info := gopacket.CaptureInfo{Timestamp: m.Time, CaptureLength: len(packet), Length: len(packet), InterfaceIndex: on}
	return c.file.WritePacketWithOptions(info, packet, options)
}

// The tags and port types of LINKTYPE_WIRESHARK_UPPER_PDU.
const (
	tagEnd             = 0
	tagDissector       = 12
	tagIPv4Source      = 20
	tagIPv4Destination = 21
	tagIPv6Source      = 22
	tagIPv6Destination = 23
	tagPortType        = 24
	tagSourcePort      = 25
	tagDestinationPort = 26

	portTCP = 2
	portUDP = 3
)

func exportedPDU(m *Message) (packet []byte) {
	add := func(tag uint16, value []byte) {
		value = append(value, make([]byte, -len(value)&3)...)
		packet = binary.BigEndian.AppendUint16(packet, tag)
		packet = append(binary.BigEndian.AppendUint16(packet, uint16(len(value))), value...)
	}
	addNumber := func(tag, value uint16) { add(tag, binary.BigEndian.AppendUint32(nil, uint32(value))) }

	way := m.direction()
	source, destination, portType := uint16(tagIPv6Source), uint16(tagIPv6Destination), uint16(portTCP)
	if way.from.Addr().Is4() {
		source, destination = tagIPv4Source, tagIPv4Destination
	}
	if m.Transport == UDP {
		portType = portUDP
	}
	add(tagDissector, []byte(strings.ToLower(string(m.Protocol))))
	add(source, way.from.Addr().AsSlice())
	add(destination, way.to.Addr().AsSlice())
	addNumber(tagPortType, portType)
	addNumber(tagSourcePort, way.from.Port())
	addNumber(tagDestinationPort, way.to.Port())
	add(tagEnd, nil)
	return append(packet, m.Data...)
}
