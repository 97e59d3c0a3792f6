// Package mikey reads to whom a MIKEY message is addressed (RFC 3830, RFC 6043).
// It neither checks nor opens the message.
package mikey

// Payload types, the responder's role and the URI type of an ID.
const (
	timestampPayload = 5
	randomPayload    = 11
	identityPayload  = 14

	responderRole = 2
	uriID         = 1
)

// The types of the map of crypto sessions in the common header.
const (
	srtpMap    = 0
	emptyMap   = 1
	genericMap = 2
)

// reader returns zeros once it has run past the end.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) read(n int) []byte {
	if n > len(r.rest) {
		r.rest, r.failed = nil, true
		return nil
	}
	data := r.rest[:n]
	r.rest = r.rest[n:]
	return data
}

func (r *reader) number(size int) (n int) {
	for _, b := range r.read(size) {
		n = n<<8 | int(b)
	}
	return n
}

// Responder returns the URI in the IDRr payload. In a MIKEY-SAKKE message only a timestamp, a
// random value and other IDs come before that (RFC 6509 2.1).
func Responder(message []byte) (uri string, ok bool) {
	r := reader{rest: message}
	next := r.header()
	for !r.failed {
		payload := next
		next = r.number(1)
		switch payload {
		case timestampPayload:
			const firstShortType = 2 // a counter and NTP-UTC-32 have four bytes, not eight
			if r.number(1) < firstShortType {
				r.read(4)
			}
			r.read(4)
		case randomPayload:
			r.read(r.number(1))
		case identityPayload:
			role, idType := r.number(1), r.number(1)
			if id := r.read(r.number(2)); role == responderRole && idType == uriID {
				return string(id), !r.failed
			}
		default:
			return "", false
		}
	}
	return "", false
}

// header skips the common header, and returns the type of the first payload.
func (r *reader) header() (next int) {
	version := r.number(1)
	r.read(1) // data type
	next = r.number(1)
	r.read(5) // V, PRF and CSB ID
	sessions, mapType := r.number(1), r.number(1)
	if version != 1 || mapType > genericMap {
		r.failed = true
	}
	for range sessions {
		switch mapType {
		case srtpMap:
			r.read(9)
		case genericMap:
			r.read(2)                  // ID and protocol
			r.read(r.number(1) & 0x7F) // policies
			r.read(r.number(2))        // session data
			r.read(r.number(1))        // SPI
		case emptyMap:
		}
	}
	return next
}
