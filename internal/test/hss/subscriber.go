package hss

import "text/template"

// Subscriber is one IMS subscription, with one implicit registration set.
type Subscriber struct {
	IMSI     string
	MSISDN   string // with its +
	Password string
	// BarIMSI bars the IMSI identity, as networks usually do. It can then only register.
	BarIMSI bool
	IFC     string // InitialFilterCriteria elements
}

// PrivateIdentity returns the IMPI, which is the user name in digest authentication.
func (s Subscriber) PrivateIdentity() string { return s.IMSI + "@" + Realm }

// IMSIIdentity returns the temporary public user identity (TS 23.003 13.4B).
func (s Subscriber) IMSIIdentity() string { return "sip:" + s.PrivateIdentity() }

// MSISDNIdentity returns the MSISDN as a SIP URI.
func (s Subscriber) MSISDNIdentity() string { return "sip:" + s.MSISDN + "@" + Realm }

// TelIdentity returns the MSISDN as a tel URI.
func (s Subscriber) TelIdentity() string { return "tel:" + s.MSISDN }

// Identities returns the implicit registration set.
func (s Subscriber) Identities() []string {
	return []string{s.IMSIIdentity(), s.MSISDNIdentity(), s.TelIdentity()}
}

// userProfile follows TS 29.228 annex E.
var userProfile = template.Must(template.New("").Parse(`<?xml version="1.0" encoding="UTF-8"?>
<IMSSubscription>
  <PrivateID>{{.PrivateIdentity}}</PrivateID>
  <ServiceProfile>
    <PublicIdentity>
      <BarringIndication>{{if .BarIMSI}}1{{else}}0{{end}}</BarringIndication>
      <Identity>{{.IMSIIdentity}}</Identity>
    </PublicIdentity>
    <PublicIdentity><Identity>{{.MSISDNIdentity}}</Identity></PublicIdentity>
    <PublicIdentity><Identity>{{.TelIdentity}}</Identity></PublicIdentity>
    {{.IFC}}
  </ServiceProfile>
</IMSSubscription>
`))
