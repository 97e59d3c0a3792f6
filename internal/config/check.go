package config

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"mcxd/internal/demo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/peering"
)

func (l *loader) derivePSIs() error {
	if defaultPSIs(&l.SIP.PSI, l.Domain) != nil {
		return l.refuse("domain", "is too long for a SIP URI")
	}
	return nil
}

func defaultPSIs(psi *peering.PSI, domain string) (err error) {
	for name, field := range psiFields(psi) {
		if *field != "" {
			continue
		}
		if *field, err = ident.ParseURI("sip:" + name + "@" + domain); err != nil {
			return err
		}
	}
	return nil
}

// check finds settings that cannot work together, or that would have no effect
// where the user expects protection from them.
func (l *loader) check() error {
	sip, http := l.SIP.TLS, l.HTTP.TLS
	switch {
	case len(l.SIP.DigestAlgorithms) == 0:
		return l.refuse("sip.digest_algorithms", "is empty: list at least one, such as MD5")
	case http.RequireClientCert && http.ClientCA == "":
		return l.refuse("http.tls.require_client_cert", "needs http.tls.client_ca, to check the certificates against")
	case http.Cert != "" && !http.Listen.IsValid():
		return l.refuse("http.tls.cert", "needs http.tls.listen, such as 127.0.0.1:8443")
	}
	if err := l.checkTLS("sip.tls.", sip.TLS); err != nil {
		return err
	}
	return l.checkTLS("http.tls.", http.TLS)
}

func (l *loader) checkTLS(prefix string, t TLS) error {
	switch {
	case t.Listen.IsValid() && (t.Cert == "" || t.Key == ""):
		return l.refuse(prefix+"listen", "needs "+prefix+"cert and "+prefix+"key")
	case t.Cert != "" && t.Key == "":
		return l.refuse(prefix+"cert", "needs "+prefix+"key")
	case t.Key != "" && t.Cert == "":
		return l.refuse(prefix+"key", "needs "+prefix+"cert")
	case t.ClientCA != "" && !t.Listen.IsValid():
		return l.refuse(prefix+"client_ca", "needs "+prefix+"listen")
	}
	return nil
}

// applyDemo returns each demo user its published password, unless it has another.
// While a published one works, nothing may listen beyond loopback.
func (l *loader) applyDemo() error {
	if !l.Demo {
		return nil
	}
	published := map[ident.URI]string{}
	for _, user := range demo.Users(l.Domain) {
		published[ident.URI(user.ID)] = user.Password
	}
	passwords := maps.Clone(published)
	maps.Copy(passwords, l.SIP.Passwords)
	l.SIP.Passwords = passwords

	known := slices.Collect(maps.Values(published))
	var exposed []ident.URI
	for _, user := range slices.Sorted(maps.Keys(published)) {
		if slices.Contains(known, passwords[user]) {
			exposed = append(exposed, user)
		}
	}
	if len(exposed) == 0 {
		return nil
	}
	for _, listener := range []struct {
		key     string
		address netip.AddrPort
	}{
		{"sip.listen", l.SIP.Listen}, {"sip.tls.listen", l.SIP.TLS.Listen},
		{"http.listen", l.HTTP.Listen}, {"http.tls.listen", l.HTTP.TLS.Listen},
	} {
		if listener.address.IsValid() && !listener.address.Addr().IsLoopback() {
			return l.refuse(listener.key, fmt.Sprintf("%s is beyond loopback, and the passwords of --demo are public: "+
				"listen on 127.0.0.1, or set passwords of your own in sip.passwords for %v", listener.address, exposed))
		}
	}
	return nil
}
