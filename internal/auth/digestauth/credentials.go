package digestauth

import (
	"errors"
	"strconv"
	"strings"

	"github.com/icholy/digest"

	"mcxd/internal/sipstack/sipmsg"
)

// ErrMalformed is the error of ParseCredentials. Its text is fit to send to the client.
var ErrMalformed = errors.New("the Authorization header is not a list of digest parameters")

// ParseCredentials reads the value of an Authorization header. It returns nil for a scheme other than Digest.
//
// digest.ParseCredentials knows the names only in lower case, and refuses tabs and most of a token's
// characters, all of which RFC 3261 25.1 and RFC 9110 11.2 allow.
func ParseCredentials(value string) (*digest.Credentials, error) {
	end := strings.IndexAny(value, " \t")
	if end < 0 || !strings.EqualFold(value[:end], "Digest") {
		return nil, nil
	}
	c, count := &digest.Credentials{}, "0"
	fields := map[string]*string{
		"username": &c.Username, "realm": &c.Realm, "nonce": &c.Nonce, "uri": &c.URI, "response": &c.Response,
		"algorithm": &c.Algorithm, "cnonce": &c.Cnonce, "qop": &c.QOP, "nc": &count,
	}
	for item := range sipmsg.Split(value[end:], ',') {
		name, text := sipmsg.CutParam(item)
		if !sipmsg.IsToken(name) || name == item || strings.HasPrefix(text, `"`) && !strings.HasSuffix(item, `"`) {
			return nil, ErrMalformed // it has no name or no value, or its quote is not closed
		}
		if field := fields[strings.ToLower(name)]; field != nil {
			*field = strings.Clone(text)
		}
	}
	nc, err := strconv.ParseUint(count, 16, 32)
	if err != nil {
		return nil, ErrMalformed
	}
	c.Nc = int(nc)
	return c, nil
}
