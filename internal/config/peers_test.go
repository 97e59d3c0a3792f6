package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestPartnersInEveryForm(t *testing.T) {
	const b = "B.example=sip:127.0.0.2:6060;transport=tcp,http://127.0.0.3:9090/xcap-root/"
	const c = "c.example=[::1]:7060,http://[::1]:7070"
	const want = "b.example sip:127.0.0.2:6060;transport=tcp http://127.0.0.3:9090/xcap-root " +
		"[127.0.0.2/32 127.0.0.3/32] sip:gms@b.example true false; " +
		"c.example sip:[::1]:7060 http://[::1]:7070 [::1/128 ::1/128] sip:gms@c.example true false; "
	for _, environ := range []string{b + "," + c, b + " " + c, fmt.Sprintf("[%q, %q]", b, c),
		fmt.Sprintf(`[{domain: b.example, sip: "sip:127.0.0.2:6060;transport=tcp", `+
			`xcap: "http://127.0.0.3:9090/xcap-root"}, %q]`, c)} {
		config, _, err := Load(nil, []string{"MCXD_PARTNERS=" + environ})
		if err != nil {
			t.Fatal(err)
		}
		var got strings.Builder
		for _, p := range config.Peers() {
			fmt.Fprintf(&got, "%s %s %s %s %s %v %v; ",
				p.Domain, p.SIP, p.XCAP, p.Addresses, p.PSI.GMS, p.Regroup, p.ShareMembers)
		}
		equal(t, got.String(), want)
	}
}

func TestBadPeers(t *testing.T) {
	for environ, want := range map[string]string{
		"PARTNERS=sip:127.0.0.1,http://127.0.0.1":                                      "is not DOMAIN=SIP,XCAP",
		"PARTNERS=b.example=sip:127.0.0.1":                                             "is not SIP,XCAP",
		"PARTNERS=b.example=http://127.0.0.1,http://127.0.0.1":                         "is not a SIP next hop",
		"PARTNERS=b.example=sip:b.example,http://b.example":                            "cannot be authenticated by the name",
		"PARTNERS=b.example=sips:b.example,http://b.example":                           "must be https://",
		"PARTNERS=b.example=sips:b.example,https://b.example":                          "needs sip.tls.listen",
		"PARTNERS=mcx.example=" + pairExample:                                          "own domain",
		"PARTNERS=b.example=" + pairExample + ",b.example=" + pairExample:              "twice",
		`PARTNERS=[{domain:b.example}]`:                                                "unknown key",
		"ROLE=mcserver":                                                                "add --gms",
		"GMS=" + pairExample:                                                           "only for --role mcserver",
		"MCSERVER=" + hopExample:                                                       "only for --role gms",
		"ROLE=gms MCXD_MCSERVER=sip:127.0.0.1;transport=sctp":                          "is not a SIP next hop",
		"ROLE=mcserver MCXD_GMS=sip:127.0.0.1,http://user:secret@127.0.0.1/xcap-root/": "no user",
	} {
		if _, _, err := Load(nil, strings.Fields("MCXD_"+environ)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", environ, err, want)
		}
	}
}
