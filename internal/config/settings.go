package config

import (
	"maps"
	"slices"
	"strings"

	"github.com/rs/zerolog"
	"github.com/spf13/pflag"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/peering"
)

// The defaults that other defaults and the commands in the banner depend on.
const (
	DefaultDomain = "mcx.example"
	DefaultData   = "./mcxd-data"
	DefaultSIP    = "127.0.0.1:5060"
)

const (
	variablePrefix = "MCXD_"
	configKey      = "config"
	demoKey        = "demo"
)

// setting is one row of the table.
type setting struct {
	key     string
	value   value
	initial string // the default, as a user would write it

	flag, usage string // the word in backquotes names the flag's argument
	kind        flagKind
}

type flagKind uint8

const (
	single flagKind = iota
	repeatable
	boolean
)

// settings binds the table to the fields of c.
func (c *Config) settings() []setting {
	table := []setting{
		{key: configKey, value: path(&c.File), flag: "config", usage: "YAML `FILE` with any of the settings"},
		{key: demoKey, value: scalar(&c.Demo, parseBool), initial: "false", flag: "demo", kind: boolean,
			usage: "seed an empty store with demo users and groups, and accept their passwords"},
		{key: "domain", value: scalar(&c.Domain, parseDomain), initial: DefaultDomain, flag: "domain",
			usage: "`DOMAIN` of this MC system"},
		{key: "data", value: path(&c.Data), initial: DefaultData, flag: "data",
			usage: "`DIR` that holds the store and the token key"},
		{key: "trust", value: list(&c.Trust, parseNetwork), flag: "trust", kind: repeatable,
			usage: "believe identities asserted from this address or `CIDR` network (repeatable)"},

		{key: "log.level", initial: "info", value: scalar(&c.Log.Level,
			oneOf(zerolog.TraceLevel, zerolog.DebugLevel, zerolog.InfoLevel, zerolog.WarnLevel, zerolog.ErrorLevel))},
		{key: "log.format", value: scalar(&c.Log.Format, oneOf(LogText, LogJSON)), initial: "text"},

		{key: "sip.listen", value: scalar(&c.SIP.Listen, parseListen), initial: DefaultSIP, flag: "sip",
			usage: "`ADDRESS` for SIP over UDP and TCP"},
		{key: "sip.advertise", value: scalar(&c.SIP.Advertise, parseHostPort)},
		{key: "sip.trying", value: scalar(&c.SIP.Trying, parseBool), initial: "false"},
		{key: "sip.tls.ca", value: path(&c.SIP.TLS.CA)},
		{key: "sip.passwords", value: passwords(&c.SIP.Passwords)},
		{key: "sip.digest_algorithms", value: list(&c.SIP.DigestAlgorithms, oneOf(MD5, SHA256, SHA512256)), initial: "MD5"},
		{key: "sip.max_connections", value: scalar(&c.SIP.MaxConnections, parseCount), initial: "10000"},
		{key: "sip.max_message_size", value: scalar(&c.SIP.MaxMessageSize, parseSize), initial: "1 MiB"},
		{key: "sip.max_subscriptions_per_user", value: scalar(&c.SIP.MaxSubscriptionsPerUser, parseCount), initial: "1024"},
		{key: "sip.reg_event", value: scalar(&c.SIP.RegEvent, parseBool), initial: "false"},
		{key: "sip.max_registration", value: scalar(&c.SIP.MaxRegistration, parseLifetime)},

		{key: "http.listen", value: scalar(&c.HTTP.Listen, parseListen), initial: "127.0.0.1:8080", flag: "http",
			usage: "`ADDRESS` for HTTP"},
		{key: "http.advertise", value: scalar(&c.HTTP.Advertise, parseBaseURL)},
		{key: "http.tls.require_client_cert", value: scalar(&c.HTTP.TLS.RequireClientCert, parseBool), initial: "false"},

		{key: "tokens.lifetime", value: scalar(&c.Tokens.Lifetime, parseLifetime), initial: "24h", flag: "lifetime",
			usage: "`DURATION` for which the token counts"},
		{key: "tokens.required", value: scalar(&c.Tokens.Required, parseBool), initial: "false"},
		{key: "tokens.issuers", value: issuers(&c.Tokens.Issuers)},

		{key: "xcap.strict", value: scalar(&c.XCAP.Strict, parseBool), initial: "false"},
		{key: "xcap.digest", value: scalar(&c.XCAP.Digest, parseBool), initial: "false"},
		{key: "xcap.max_document_size", value: scalar(&c.XCAP.MaxDocumentSize, parseSize), initial: "20 MiB"},
		{key: "xcap.servers", value: list(&c.XCAP.Servers, ident.ParseURI)},
		{key: "xcap.key_servers", value: list(&c.XCAP.KeyServers, ident.ParseURI)},
		{key: "xcap.auth_endpoint", value: scalar(&c.XCAP.AuthEndpoint, parseWebURL)},
		{key: "xcap.token_endpoint", value: scalar(&c.XCAP.TokenEndpoint, parseWebURL)},
		{key: "xcap.kms", value: scalar(&c.XCAP.KMS, parseWebURL)},

		{key: "affiliation.max_devices", value: scalar(&c.Affiliation.MaxDevices, parseCount), initial: "8"},

		{key: "location.report_interval", value: scalar(&c.Location.ReportInterval, parseInterval), initial: "60s"},
		{
			key: "location.allow_unknown_position", value: scalar(&c.Location.AllowUnknownPosition, parseBool),
			initial: "false",
		},
		{
			key: "location.radius_unit", value: scalar(&c.Location.RadiusUnit, oneOf(geo.FiveMetres, geo.Metres)),
			initial: "5m",
		},

		{key: "regroup.allow_in_emergency", value: scalar(&c.Regroup.AllowInEmergency, parseBool), initial: "false"},
		{key: "regroup.affiliate_users", value: scalar(&c.Regroup.AffiliateUsers, parseBool), initial: "false"},

		{key: "media.ports", value: scalar(&c.Media.Ports, parsePortRange), initial: "any"},
		{key: "media.advertise", value: scalar(&c.Media.Advertise, parseUnicast)},
	}
	return slices.Concat(table, psiSettings("sip.psi.", &c.SIP.PSI),
		c.SIP.TLS.settings("sip.tls."), c.HTTP.TLS.settings("http.tls."),
		c.peerSettings(), c.clusterSettings(), c.limitsSettings(), c.loginSettings(), c.traceSettings())
}

// psiFields returns each PSI by the name that it has in its key and its default.
func psiFields(psi *peering.PSI) map[string]*ident.URI {
	fields := map[string]*ident.URI{"gms": &psi.GMS, "cms": &psi.CMS}
	for _, svc := range service.All {
		fields[svc.String()] = &psi.Services[svc]
	}
	return fields
}

func psiSettings(prefix string, psi *peering.PSI) (table []setting) {
	fields := psiFields(psi)
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		table = append(table, setting{key: prefix + name, value: scalar(fields[name], ident.ParseURI)})
	}
	return table
}

func (t *TLS) settings(prefix string) []setting {
	return []setting{
		{key: prefix + "listen", value: scalar(&t.Listen, parseListen)},
		{key: prefix + "cert", value: path(&t.Cert)},
		{key: prefix + "key", value: path(&t.Key)},
		{key: prefix + "client_ca", value: path(&t.ClientCA)},
	}
}

// inFile reports whether the YAML file may have the setting. The demo, with its
// known passwords, has to be asked for at each start.
func (s *setting) inFile() bool { return s.key != configKey && s.key != demoKey }

// variables names the setting's variables: its key's, and its flag's if that differs.
func (s *setting) variables() []string {
	names := []string{variablePrefix + strings.ToUpper(strings.ReplaceAll(s.key, ".", "_"))}
	if s.key == s.flag+".listen" {
		names = append(names, variablePrefix+strings.ToUpper(s.flag))
	}
	return names
}

// AddFlags defines the flags of these names, for Load to read.
func AddFlags(flags *pflag.FlagSet, names ...string) {
	byFlag := map[string]setting{}
	for _, s := range new(Config).settings() {
		byFlag[s.flag] = s
	}
	for _, name := range names {
		s, ok := byFlag[name]
		if !ok {
			panic("no setting has the flag " + name)
		}
		switch s.kind {
		case single:
			flags.String(name, s.initial, s.usage)
		case repeatable:
			flags.StringArray(name, nil, s.usage)
		case boolean:
			flags.Bool(name, false, s.usage)
		}
	}
}
