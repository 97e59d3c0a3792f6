package hss

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// command is a Diameter command code.
type command uint32

// The commands of RFC 6733 3.1 and TS 29.229 6.1.
const (
	capabilitiesExchange command = 257
	deviceWatchdog       command = 280
	disconnectPeer       command = 282
	serverAssignment     command = 301
	multimediaAuth       command = 303
)

// attribute names an AVP.
type attribute struct{ vendor, code uint32 }

const (
	vendor3GPP    = 10415
	applicationCx = 16777216
)

// The AVPs of RFC 6733 4.5, RFC 4740 9 and TS 29.229 6.3.
var (
	userName                    = attribute{0, 1}
	digestRealm                 = attribute{0, 104}
	digestQoP                   = attribute{0, 110}
	digestHA1                   = attribute{0, 121}
	hostIPAddress               = attribute{0, 257}
	authApplicationID           = attribute{0, 258}
	vendorSpecificApplicationID = attribute{0, 260}
	sessionID                   = attribute{0, 263}
	originHost                  = attribute{0, 264}
	supportedVendorID           = attribute{0, 265}
	vendorID                    = attribute{0, 266}
	resultCode                  = attribute{0, 268}
	productName                 = attribute{0, 269}
	authSessionState            = attribute{0, 277}
	originRealm                 = attribute{0, 296}
	experimentalResult          = attribute{0, 297}
	experimentalResultCode      = attribute{0, 298}
	publicIdentity              = attribute{vendor3GPP, 601}
	userData                    = attribute{vendor3GPP, 606}
	sipNumberAuthItems          = attribute{vendor3GPP, 607}
	sipAuthenticationScheme     = attribute{vendor3GPP, 608}
	sipAuthDataItem             = attribute{vendor3GPP, 612}
	sipDigestAuthenticate       = attribute{vendor3GPP, 635}
)

const (
	headerSize    = 20
	avpHeaderSize = 8
	lengthMask    = 1<<24 - 1

	flagProxiable = 0x40
	flagVendor    = 0x80
	flagMandatory = 0x40
)

var wire = binary.BigEndian

// avps is a sequence of encoded AVPs, which is also the data of a Grouped AVP.
type avps []byte

// add appends an AVP with its padding (RFC 6733 4.1).
func (list avps) add(name attribute, data []byte) avps {
	flags := uint32(flagMandatory)
	if name == productName { // RFC 6733 4.5 forbids the M bit here
		flags = 0
	}
	if name.vendor != 0 {
		flags, data = flags|flagVendor, append(wire.AppendUint32(nil, name.vendor), data...)
	}
	list = wire.AppendUint32(wire.AppendUint32(list, name.code), flags<<24|uint32(avpHeaderSize+len(data)))
	return append(append(list, data...), make([]byte, -len(data)&3)...)
}

func (list avps) text(name attribute, value string) avps { return list.add(name, []byte(value)) }

func (list avps) number(name attribute, value uint32) avps {
	return list.add(name, wire.AppendUint32(nil, value))
}

// request is a Diameter request, with the data of its top-level AVPs.
type request struct {
	header [headerSize]byte
	values map[attribute]string
}

func readRequest(stream io.Reader) (*request, error) {
	r := &request{values: map[attribute]string{}}
	if _, err := io.ReadFull(stream, r.header[:]); err != nil {
		return nil, err
	}
	length := int(wire.Uint32(r.header[:]) & lengthMask)
	if r.header[0] != 1 || length < headerSize || length%4 != 0 {
		return nil, fmt.Errorf("%w: the header is %x", errMalformed, r.header)
	}
	rest := make([]byte, length-headerSize)
	if _, err := io.ReadFull(stream, rest); err != nil {
		return nil, err
	}
	for len(rest) >= avpHeaderSize {
		name, start, end := attribute{code: wire.Uint32(rest)}, avpHeaderSize, int(wire.Uint32(rest[4:])&lengthMask)
		if rest[4]&flagVendor != 0 {
			start += 4
		}
		if end < start || end > len(rest) {
			return nil, fmt.Errorf("%w: AVP %d has the length %d", errMalformed, name.code, end)
		}
		if start > avpHeaderSize {
			name.vendor = wire.Uint32(rest[avpHeaderSize:])
		}
		r.values[name], rest = string(rest[start:end]), rest[end+-end&3:]
	}
	return r, nil
}

var errMalformed = errors.New("malformed Diameter message")

func (r *request) command() command { return command(wire.Uint32(r.header[4:]) & lengthMask) }

// answer keeps the request's command, application, identifiers and P bit (RFC 6733 6.2).
func (r *request) answer(body avps) []byte {
	header := r.header
	wire.PutUint32(header[:], 1<<24|uint32(headerSize+len(body)))
	header[4] &= flagProxiable
	return append(header[:], body...)
}
