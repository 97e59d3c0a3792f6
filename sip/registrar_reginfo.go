package sip

import (
	"errors"
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/xml/xmltree"
)

const (
	regInfoType  = "application/reginfo+xml"
	regInfoSpace = "urn:ietf:params:xml:ns:reginfo"
)

// regInfo is a registration information document (RFC 3680 5.1).
type regInfo struct {
	full          bool
	version       uint32
	registrations []reportedRegistration
}

type reportedRegistration struct {
	aor      ident.URI
	active   bool
	contacts []reportedContact
}

type reportedContact struct {
	uri, instance, regID string
	active, shortened    bool
	expires              *uint32
}

func readRegInfo(body string) (regInfo, error) {
	document, err := xmltree.Parse(body)
	if err != nil {
		return regInfo{}, err
	}
	if !document.Root.Is(regInfoSpace, "reginfo") {
		return regInfo{}, errors.New("the root is not RFC 3680's <reginfo>")
	}
	info := regInfo{full: document.Root.Get("state") == "full"}
	info.version, _ = sipmsg.ParseSeconds(document.Root.Get("version")) // a bad one counts as a gap
	for _, e := range document.Root.All(regInfoSpace, "registration") {
		registration := reportedRegistration{active: e.Get("state") == "active"}
		registration.aor, _ = ident.ParseURI(e.Get("aor")) // a wildcard is none of our identities
		for _, contact := range e.All(regInfoSpace, "contact") {
			registration.contacts = append(registration.contacts, readReportedContact(contact))
		}
		info.registrations = append(info.registrations, registration)
	}
	return info, nil
}

func readReportedContact(e *xmltree.Element) reportedContact {
	contact := reportedContact{
		uri:    strings.Trim(e.Child(regInfoSpace, "uri").Value(), "<>"),
		active: e.Get("state") == "active", shortened: e.Get("event") == "shortened",
	}
	if expires, err := sipmsg.ParseSeconds(e.Get("expires")); err == nil {
		contact.expires = &expires
	}
	for _, param := range e.All(regInfoSpace, "unknown-param") {
		switch value := strings.Trim(param.Value(), `"<>`); strings.ToLower(param.Get("name")) {
		case "+sip.instance":
			contact.instance = value
		case "reg-id":
			contact.regID = value
		}
	}
	return contact
}

// is reports whether the contact is the binding's. A binding that names no device stands for all of them.
func (c *reportedContact) is(b *binding) bool {
	instance := b.Params.Instance()
	switch {
	case b.Contact == "":
		return true
	case c.instance != "" && instance != "" && !strings.EqualFold(c.instance, instance):
		return false
	case c.instance != "" && c.regID != "" && b.regID() != 0:
		// An ended contact must have the URI too, since the flow may have moved on from it.
		return c.regID == b.Params.Get("reg-id") && (c.active || sipmsg.EqualURIs(c.uri, b.Contact))
	}
	return sipmsg.EqualURIs(c.uri, b.Contact)
}

// contactReport is what a document says about one binding.
type contactReport struct {
	active *reportedContact // the one that lasts longest, or nil
	// ended says that the document reports its end, and missing that the full state leaves it out.
	ended, missing bool
}

// about reads the registrations of a binding's implicit registration set. A barred identity has none of
// its own there. all is every binding of the address of record.
func (info *regInfo) about(uri ident.URI, b *binding, all []binding) (report contactReport) {
	// A contact that fits no binding may be this one as a proxy has rewritten it.
	listed, anyActive, unmatched := false, false, false
	for _, registration := range info.registrations {
		if registration.aor != uri && !slices.Contains(b.core().Associated, registration.aor) {
			continue
		}
		listed, anyActive = true, anyActive || registration.active
		for i := range registration.contacts {
			c := &registration.contacts[i]
			live := c.active && registration.active
			switch {
			case !c.is(b):
				unmatched = unmatched || live && !slices.ContainsFunc(all, func(b binding) bool { return c.is(&b) })
			case !live:
				report.ended = report.ended || b.Contact != "" || info.full
			case c.outlasts(report.active):
				report.active = c
			}
		}
	}
	report.ended = report.active == nil && (report.ended || listed && !anyActive)
	report.missing = report.active == nil && info.full && !unmatched && (listed || len(info.registrations) == 0)
	if b.Contact == "" && !info.full && report.active != nil {
		report.active = &reportedContact{} // the other devices may last longer
	}
	return report
}

func (c *reportedContact) outlasts(other *reportedContact) bool {
	return other == nil || other.expires != nil && (c.expires == nil || *c.expires > *other.expires)
}
