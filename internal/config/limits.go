package config

import (
	"fmt"
	"net/netip"
	"strings"
	"time"
)

// Limits bounds what peers can make the server hold or do.
type Limits struct {
	QueueDelay            time.Duration
	ConnectionsPerAddress int           // 0 for no bound
	SIPIdleTimeout        time.Duration // 0 for never

	HTTPConnections, HTTPRequests, HTTPBodyMemory int

	// Profiles is where pprof listens, if it is valid.
	Profiles netip.AddrPort
}

func (c *Config) limitsSettings() []setting {
	l := &c.Limits
	return []setting{
		{key: "limits.queue_delay", value: scalar(&l.QueueDelay, parseDelay), initial: "300ms"},
		{key: "limits.connections_per_address", value: scalar(&l.ConnectionsPerAddress, parseCountOrAny), initial: "any"},
		{key: "limits.sip_idle_timeout", value: scalar(&l.SIPIdleTimeout, parseInterval), initial: "0"},
		{key: "limits.http_connections", value: scalar(&l.HTTPConnections, parseCount), initial: "10000"},
		{key: "limits.http_requests", value: scalar(&l.HTTPRequests, parseCount), initial: "512"},
		{key: "limits.http_body_memory", value: scalar(&l.HTTPBodyMemory, parseSize), initial: "128 MiB"},
		{key: "pprof.listen", value: scalar(&l.Profiles, parseLoopback)},
	}
}

func parseDelay(text string) (time.Duration, error) {
	delay, err := time.ParseDuration(text)
	if err != nil || delay < 10*time.Millisecond || delay > 30*time.Second {
		return 0, fmt.Errorf("%q is not a duration from 10ms to 30s: write a number and ms or s, such as 300ms", text)
	}
	return delay, nil
}

func parseCountOrAny(text string) (int, error) {
	if strings.EqualFold(text, "any") {
		return 0, nil
	}
	count, err := parseCount(text)
	if err != nil {
		return 0, fmt.Errorf("%w, nor any", err)
	}
	return count, nil
}

func parseLoopback(text string) (netip.AddrPort, error) {
	address, err := parseListen(text)
	if err != nil || !address.Addr().IsLoopback() {
		return address, fmt.Errorf("%q is not a loopback address and a port: "+
			"profiles need no login, so write 127.0.0.1:PORT or [::1]:PORT", text)
	}
	return address, nil
}
