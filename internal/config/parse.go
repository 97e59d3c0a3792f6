package config

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"mcxd/internal/mc/ident"
)

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", text)
}

// oneOf parses the printed form of a choice, in any letter case.
func oneOf[T comparable](choices ...T) func(string) (T, error) {
	return func(text string) (none T, err error) {
		names := make([]string, len(choices))
		for i, choice := range choices {
			if names[i] = fmt.Sprint(choice); strings.EqualFold(text, names[i]) {
				return choice, nil
			}
		}
		return none, fmt.Errorf("%q is not one of %s", text, strings.Join(names, ", "))
	}
}

func parseCount(text string) (int, error) {
	count, err := strconv.ParseInt(text, 10, 32)
	if err != nil || count < 1 {
		return 0, fmt.Errorf("%q is not a whole number from 1 to %d", text, math.MaxInt32)
	}
	return int(count), nil
}

var sizeUnits = map[string]int64{
	"": 1, "b": 1, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "kb": 1e3, "mb": 1e6, "gb": 1e9,
}

func parseSize(text string) (int, error) {
	unit := strings.TrimLeft(text, "0123456789")
	number, err := strconv.ParseInt(strings.TrimSuffix(text, unit), 10, 32)
	size := number * sizeUnits[strings.ToLower(strings.TrimSpace(unit))]
	if err != nil || size < 1<<10 || size > 1<<30 {
		return 0, fmt.Errorf("%q is not a size from 1 KiB to 1 GiB: "+
			"write a whole number and a unit, such as 512 KiB or 16 MiB", text)
	}
	return int(size), nil
}

func parseLifetime(text string) (time.Duration, error) {
	duration, err := time.ParseDuration(text)
	if err != nil || duration < time.Second {
		return 0, fmt.Errorf("%q is not a duration of 1s or more: write a number and s, m or h, such as 90s or 24h", text)
	}
	return duration, nil
}

// parseInterval also accepts 0, for never.
func parseInterval(text string) (time.Duration, error) {
	if duration, err := time.ParseDuration(text); err == nil && duration == 0 {
		return 0, nil
	}
	return parseLifetime(text)
}

// parsePortRange needs room for RTP on an even port and RTCP on the next.
func parsePortRange(text string) (PortRange, error) {
	if strings.EqualFold(text, "any") {
		return PortRange{}, nil
	}
	from, to, _ := strings.Cut(text, "-")
	first, firstErr := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
	last, lastErr := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
	if firstErr != nil || lastErr != nil || first == 0 || last <= first+first%2 {
		return PortRange{}, fmt.Errorf("%q is neither any nor a range such as 20000-29999, "+
			"which has an even port and the next", text)
	}
	return PortRange{uint16(first), uint16(last)}, nil
}

func parseUnicast(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(strings.Trim(text, "[]"))
	if err != nil || addr.Unmap().IsUnspecified() || addr.IsMulticast() {
		return netip.Addr{}, fmt.Errorf("%q is not the IP address of a host, such as 192.0.2.10, without a port", text)
	}
	return addr.Unmap(), nil
}

func parseDomain(text string) (string, error) {
	address, err := parseHostPort(text)
	if err != nil || address.Port != 0 {
		return "", fmt.Errorf("%q is not a domain name such as %s, without a scheme or port", text, DefaultDomain)
	}
	return address.Host, nil
}

func parseHostPort(text string) (HostPort, error) {
	hostPort := text
	if addr, err := netip.ParseAddr(text); err == nil && addr.Is6() {
		hostPort = "[" + text + "]"
	}
	uri, err := ident.ParseURI("sip:" + hostPort)
	if err != nil || strings.ContainsAny(text, "@;?") {
		return HostPort{}, fmt.Errorf("%q is not a host or host:port, such as mc.example.org:5060", text)
	}
	address := HostPort{Host: uri.Domain()}
	if addr, err := netip.ParseAddr(strings.Trim(address.Host, "[]")); err == nil && addr.Unmap().IsUnspecified() {
		return HostPort{}, fmt.Errorf("%q is no address that a peer can reach: give this machine's name or address", text)
	}
	if port, ok := strings.CutPrefix(string(uri), "sip:"+address.Host+":"); ok {
		number, err := strconv.ParseUint(port, 10, 16)
		address.Port = uint16(number)
		return address, err
	}
	return address, nil
}

// parseListen looks up no names, so that what is loopback is known before any
// port is opened.
func parseListen(text string) (netip.AddrPort, error) {
	host, port, splitErr := net.SplitHostPort(text)
	switch strings.ToLower(host) {
	case "":
		host = "0.0.0.0"
	case "localhost":
		host = "127.0.0.1"
	}
	addr, addrErr := netip.ParseAddr(host)
	number, portErr := strconv.ParseUint(port, 10, 16)
	if errors.Join(splitErr, addrErr, portErr) != nil {
		return netip.AddrPort{}, fmt.Errorf("%q is not an IP address and a port up to 65535: "+
			"write 127.0.0.1:PORT, [::1]:PORT, or :PORT for every interface", text)
	}
	return netip.AddrPortFrom(addr.Unmap(), uint16(number)), nil
}

func parseNetwork(text string) (netip.Prefix, error) {
	network, err := netip.ParsePrefix(text)
	if addr, addrErr := netip.ParseAddr(text); addrErr == nil && addr.Zone() == "" {
		network, err = addr.Prefix(addr.BitLen())
	}
	if err != nil {
		return netip.Prefix{}, fmt.Errorf("%q is not an IP address or a network, such as 192.0.2.7 or 192.0.2.0/24", text)
	}
	// Guessing could trust a whole network where one host was meant.
	if network != network.Masked() {
		return netip.Prefix{}, fmt.Errorf("%q is ambiguous: write %s for the host or %s for the network",
			text, network.Addr(), network.Masked())
	}
	if network.Addr().Is4In6() {
		network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-96)
	}
	return network, nil
}

func parseWebURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, fmt.Errorf("%q is not an http:// or https:// URL", text)
	}
	return u, nil
}

// parseBaseURL accepts the XCAP root too, since that is the URL that people have at hand.
func parseBaseURL(text string) (*url.URL, error) {
	u, err := parseWebURL(strings.TrimSuffix(strings.TrimRight(text, "/"), "/xcap-root"))
	if err == nil && (u.User != nil || strings.ContainsAny(text, "?#")) {
		return nil, errors.New("the URL must have no user, query or fragment: write it as https://mc.example.org")
	}
	return u, err
}
