package sipbody

import (
	"strings"

	"mcxd/internal/mc/service"
)

// Request is what AccessToken needs of a SIP request.
type Request interface {
	List(name string) []string
	Part(mediaType string) (body string, ok bool)
}

// AccessToken returns the token of a request's Authorization header (RFC 8898), or
// else that of its first info body with one, or "".
func AccessToken(r Request) (string, error) {
	if raw := HeaderToken(r); raw != "" {
		return raw, nil
	}
	for _, svc := range service.All {
		if body, ok := r.Part(svc.Names().InfoType); ok {
			info, err := ReadInfo(svc, body)
			if err != nil {
				return "", err
			}
			if info.AccessToken != "" {
				return info.AccessToken, nil
			}
		}
	}
	return "", nil
}

// HeaderToken returns the Bearer token among a request's Authorization headers, or "".
func HeaderToken(r Request) string {
	for _, item := range r.List("Authorization") {
		if raw, _ := Bearer(item); raw != "" {
			return raw
		}
	}
	return ""
}

// Bearer reads the value of an Authorization header, of SIP or of HTTP. raw is
// empty unless the scheme is Bearer.
func Bearer(authorization string) (raw string, isBearer bool) {
	scheme, credentials, _ := strings.Cut(strings.Replace(authorization, "\t", " ", 1), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return "", false
	}
	return strings.TrimSpace(credentials), true
}
