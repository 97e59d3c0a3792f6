package config

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

func checkRoundTrip[T comparable](t *testing.T, text string, parse func(string) (T, error), write func(T) string) {
	t.Helper()
	value, err := parse(text)
	if err != nil {
		if strings.Contains(err.Error(), "\n") {
			t.Errorf("not one line: %q", err)
		}
	} else if again, err := parse(write(value)); again != value {
		t.Errorf("%q gives %v, which gives %v, %v", text, value, again, err)
	}
}

// FuzzValue checks that a parsed value survives being printed and parsed again.
func FuzzValue(f *testing.F) {
	for _, text := range []string{"16 MiB", "2-3", "::ffff:10.0.0.0/104", "LOCALHOST:80", "[::1]:5", "Mc.Example", "::2"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		checkRoundTrip(t, text, parseSize, func(size int) string { return fmt.Sprint(size) })
		checkRoundTrip(t, text, parsePortRange, func(r PortRange) string {
			if r.First == 0 {
				return "any"
			}
			return fmt.Sprint(r.First, "-", r.Last)
		})
		checkRoundTrip(t, text, parseNetwork, netip.Prefix.String)
		checkRoundTrip(t, text, parseListen, netip.AddrPort.String)
		checkRoundTrip(t, text, parseUnicast, netip.Addr.String)
		checkRoundTrip(t, text, parseDomain, strings.ToUpper)
		checkRoundTrip(t, text, parseHostPort, func(h HostPort) string {
			return strings.TrimSuffix(fmt.Sprint(h.Host, ":", h.Port), ":0")
		})
	})
}
