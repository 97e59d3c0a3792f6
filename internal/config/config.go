// Package config reads the settings of a node.
//
// One table, in settings.go, defines each setting's key, flag, default and
// parser. Load applies the defaults, the YAML file, the MCXD_* variables and the
// flags in that order, so a later source replaces an earlier one, and then
// checks the settings against each other. It opens no file but the YAML file.
package config

import (
	"net/netip"
	"net/url"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/peering"
)

// Config is every setting, parsed and with the defaults filled in.
type Config struct {
	File   string // the YAML file that was read, if any
	Demo   bool
	Domain string // in lower case
	Data   string
	Trust  []netip.Prefix // an IPv4 network is never in its IPv6-mapped form

	Interconnection
	Cluster     Cluster
	Limits      Limits
	Login       Login
	Trace       Trace
	Log         Log
	SIP         SIP
	HTTP        HTTP
	Tokens      Tokens
	XCAP        XCAP
	Affiliation Affiliation
	Location    Location
	Regroup     Regroup
	Media       Media
}

// Log is the log section.
type Log struct {
	Level  zerolog.Level
	Format LogFormat
}

// LogFormat is how log lines are written.
type LogFormat string

// The log formats.
const (
	LogText LogFormat = "text"
	LogJSON LogFormat = "json"
)

// SIP is the sip section.
type SIP struct {
	Listen    netip.AddrPort
	Advertise HostPort
	TLS       SIPTLS
	PSI       peering.PSI
	Trying    bool // send 100 Trying to a client whose non-INVITE request is slow
	// Passwords includes those of the demo users while Demo is set.
	Passwords               map[ident.URI]string
	DigestAlgorithms        []DigestAlgorithm // in order of preference
	MaxConnections          int
	MaxMessageSize          int
	MaxSubscriptionsPerUser int
	RegEvent                bool          // subscribe to the IMS core's reg event for each third-party registration
	MaxRegistration         time.Duration // the longest lifetime of any registration; 0 if not set
}

// HostPort is an address that the node advertises to peers.
type HostPort struct {
	Host string // as in a URI, so an IPv6 address has brackets; empty if not set
	Port uint16 // 0 if not set
}

// DigestAlgorithm is spelt as on the wire (RFC 8760).
type DigestAlgorithm string

// The digest algorithms.
const (
	MD5       DigestAlgorithm = "MD5"
	SHA256    DigestAlgorithm = "SHA-256"
	SHA512256 DigestAlgorithm = "SHA-512-256"
)

// TLS is what the two tls sections share. The strings are paths of PEM files.
type TLS struct {
	Listen              netip.AddrPort // not valid if there is no TLS listener
	Cert, Key, ClientCA string
}

// SIPTLS is the sip.tls section.
type SIPTLS struct {
	TLS
	CA string // the roots for connections that we open; empty for the system's
}

// HTTP is the http section.
type HTTP struct {
	Listen    netip.AddrPort
	Advertise *url.URL // without /xcap-root or a final slash; nil if not set
	TLS       HTTPTLS
}

// HTTPTLS is the http.tls section.
type HTTPTLS struct {
	TLS
	RequireClientCert bool
}

// Tokens is the tokens section.
type Tokens struct {
	Lifetime time.Duration
	Required bool // even from a SIP identity that equals the MC ID
	Issuers  []Issuer
}

// Issuer is an item of tokens.issuers.
type Issuer struct {
	URL              *url.URL // of its JWKS, or nil
	File             string   // the file that holds its JWKS, if URL is nil
	CA               string   // the roots for URL; empty for the system's
	Issuer, Audience string   // what iss and aud must be, if set
}

// XCAP is the xcap section.
type XCAP struct {
	Strict          bool
	Digest          bool // accept HTTP Digest with the passwords of SIP
	MaxDocumentSize int
	Servers         []ident.URI // MC servers that may read everything
	KeyServers      []ident.URI // may write group keys
	// What the default configuration documents name. nil if not set.
	AuthEndpoint, TokenEndpoint, KMS *url.URL
}

// Affiliation is the affiliation section.
type Affiliation struct {
	MaxDevices int
}

// Location is the location section.
type Location struct {
	ReportInterval       time.Duration // 0: do not configure clients
	AllowUnknownPosition bool
	RadiusUnit           geo.RadiusUnit
}

// Regroup is the regroup section.
type Regroup struct {
	AllowInEmergency bool
	AffiliateUsers   bool // to a user regroup at the GMS, without their asking
}

// Media is the media section.
type Media struct {
	Ports     PortRange  // the zero value means any
	Advertise netip.Addr // not valid if not set
}

// PortRange includes both its ends.
type PortRange struct{ First, Last uint16 }
