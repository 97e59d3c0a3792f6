package mcservertest

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/config"
	"mcxd/internal/node"
)

// portAttempts bounds the retries after another socket has taken a port that was free.
const portAttempts = 20

// StartPartners starts one server for each of the options, and returns them in
// that order. Each is a partner system of all the others, so each needs a
// Domain of its own. The servers override the setting partners.
func StartPartners(t testing.TB, options ...Options) []*Server {
	t.Helper()
	for attempt := 1; ; attempt++ {
		servers, err := startPartners(t, options)
		if err == nil {
			return servers
		}
		for _, s := range servers {
			s.Close()
		}
		if !errors.Is(err, node.ErrInUse) || attempt == portAttempts {
			t.Fatalf("mcservertest: %v", err)
		}
	}
}

// startPartners returns the servers that have started, even with an error.
// A server reads its partners' addresses at its start, so all the ports are
// chosen first. Each is held until just before its own server binds it.
func startPartners(t testing.TB, options []Options) (servers []*Server, err error) {
	reserved, partners := make([]reservation, len(options)), make([]string, len(options))
	for i, o := range options {
		r := &reserved[i]
		defer r.release()
		if err := r.reserve(); err != nil {
			return nil, err
		}
		domain := cmp.Or(o.Domain, config.DefaultDomain)
		partners[i] = fmt.Sprintf("%s=sip:%s,http://%s/xcap-root", domain, r.sip, r.http)
	}
	for i, o := range options {
		r, others := &reserved[i], slices.Concat(partners[:i], partners[i+1:])
		r.release()
		s, err := start(t, o, "MCXD_SIP="+r.sip, "MCXD_HTTP="+r.http, "MCXD_PARTNERS="+strings.Join(others, " "))
		if err != nil {
			return servers, err
		}
		servers = append(servers, s)
	}
	return servers, nil
}

// reservation holds the ports of a server that has not started yet.
type reservation struct {
	sip, http string
	sockets   []io.Closer
}

func (r *reservation) reserve() error {
	for _, address := range []*string{&r.sip, &r.http} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		*address, r.sockets = listener.Addr().String(), append(r.sockets, listener)
	}
	udp, err := net.ListenPacket("udp", r.sip)
	if err != nil {
		return fmt.Errorf("%s %w: %w", r.sip, node.ErrInUse, err)
	}
	r.sockets = append(r.sockets, udp)
	return nil
}

func (r *reservation) release() {
	for _, socket := range r.sockets {
		socket.Close()
	}
	r.sockets = nil
}
