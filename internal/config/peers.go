package config

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"mcxd/internal/peering"
	"mcxd/internal/sipstack/sipmsg"
)

// Role is which of the two servers a node is.
type Role string

// The roles.
const (
	RoleAll      Role = "all"
	RoleGMS      Role = "gms"
	RoleMCServer Role = "mcserver"
)

const (
	hopExample  = "sip:127.0.0.1:6060"
	pairExample = hopExample + ",http://127.0.0.1:9090/xcap-root"
)

// Interconnection is the settings for other servers.
type Interconnection struct {
	Role          Role
	GMS, MCServer *peering.Peer // nil unless that is another process
	Partners      []*peering.Peer
}

// Peers lists every configured server.
func (c *Interconnection) Peers() []*peering.Peer {
	all := append([]*peering.Peer{c.GMS, c.MCServer}, c.Partners...)
	return slices.DeleteFunc(all, func(p *peering.Peer) bool { return p == nil })
}

func (c *Interconnection) peerSettings() []setting {
	return []setting{
		{key: "role", value: scalar(&c.Role, oneOf(RoleAll, RoleGMS, RoleMCServer)), initial: "all", flag: "role",
			usage: "`ROLE` of this process: all, gms or mcserver"},
		{key: "gms", value: ownPeer(&c.GMS, peering.GMS), flag: "gms",
			usage: "`SIP,XCAP` next hop and root of the GMS, for --role mcserver"},
		{key: "mcserver", value: ownPeer(&c.MCServer, peering.MCServer), flag: "mcserver",
			usage: "`SIP` next hop of the MC service server, for --role gms"},
		{key: "partners", value: partners(&c.Partners), flag: "partner", kind: repeatable,
			usage: "`DOMAIN=SIP,XCAP` of a partner system (repeatable)"},
	}
}

// peerKeys are the keys of a peer that is written as a map.
func peerKeys(p *peering.Peer) []setting {
	keys := []setting{
		{key: "sip", value: scalar(&p.SIP, parseHop)},
		{key: "addresses", value: list(&p.Addresses, parseNetwork)},
	}
	if p.Role != peering.MCServer {
		keys = append(keys, setting{key: "xcap", value: scalar(&p.XCAP, parseRoot)})
	}
	if p.Role != peering.Partner {
		return keys
	}
	return append(append(keys, psiSettings("psi.", &p.PSI)...),
		setting{key: "domain", value: scalar(&p.Domain, parseDomain)},
		setting{key: "gms_sip", value: scalar(&p.GMSHop, parseHop)},
		setting{key: "regroup", value: scalar(&p.Regroup, parseBool)},
		setting{key: "share_members", value: scalar(&p.ShareMembers, parseBool)})
}

func ownPeer(field **peering.Peer, role peering.Role) value {
	return func(node *yaml.Node, folder string) (err error) {
		*field, err = readPeer(role, node, folder)
		return err
	}
}

// beforeDomain finds where the next DOMAIN=SIP,XCAP of a flag or variable begins.
var beforeDomain = regexp.MustCompile(`[,\s]+([^,\s=;/:]+=)`)

func partners(field *[]*peering.Peer) value {
	return func(node *yaml.Node, folder string) error {
		items := node.Content
		if node.Kind == yaml.ScalarNode && !strings.HasPrefix(node.Value, "[") {
			for text := range strings.SplitSeq(beforeDomain.ReplaceAllString(strings.TrimSpace(node.Value), "\n$1"), "\n") {
				items = append(items, textNode(text))
			}
		} else if list, err := structured(node, yaml.SequenceNode, `["b.example=`+pairExample+`"]`); err != nil {
			return err
		} else {
			items = list.Content
		}
		*field = nil
		for _, item := range items {
			partner, err := readPeer(peering.Partner, resolve(item), folder)
			if err != nil {
				return err
			}
			if slices.ContainsFunc(*field, func(p *peering.Peer) bool { return p.Domain == partner.Domain }) {
				return at(item, fmt.Errorf("%s is there twice: keep one", partner.Domain))
			}
			*field = append(*field, partner)
		}
		return nil
	}
}

// readPeer accepts a map, or the short form of the flags.
func readPeer(role peering.Role, node *yaml.Node, folder string) (p *peering.Peer, err error) {
	p = &peering.Peer{Role: role, Regroup: true}
	if node.Kind == yaml.ScalarNode {
		err = readShortPeer(p, node.Value)
	} else {
		keys := newSection(peerKeys(p), folder)
		keys.noBlanks = true
		err = keys.read(node, "")
	}
	if err == nil {
		err = completePeer(p)
	}
	return p, at(node, err)
}

func readShortPeer(p *peering.Peer, text string) (err error) {
	if p.Role == peering.Partner {
		domain, rest, ok := strings.Cut(text, "=")
		if !ok || strings.Contains(domain, ",") {
			return fmt.Errorf("%q is not DOMAIN=SIP,XCAP, such as b.example=%s", text, pairExample)
		}
		if p.Domain, err = parseDomain(strings.TrimSpace(domain)); err != nil {
			return err
		}
		text = rest
	}
	if p.Role != peering.MCServer {
		hop, root, ok := strings.Cut(text, ",")
		if !ok {
			return fmt.Errorf("%q is not SIP,XCAP, such as %s", text, pairExample)
		}
		if p.XCAP, err = parseRoot(strings.TrimSpace(root)); err != nil {
			return err
		}
		text = hop
	}
	p.SIP, err = parseHop(strings.TrimSpace(text))
	return err
}

// completePeer makes sure that the peer can be reached and authenticated.
func completePeer(p *peering.Peer) error {
	switch {
	case p.Role == peering.Partner && p.Domain == "":
		return errors.New("a partner needs domain")
	case p.SIP == "":
		return fmt.Errorf("%s needs sip: its next hop, such as %s", p, hopExample)
	case p.XCAP == nil && p.Role != peering.MCServer:
		return fmt.Errorf("%s needs xcap: its XCAP root", p)
	case p.SIP.Secure() && (p.XCAP != nil && p.XCAP.Scheme != "https" || p.GMSHop != "" && !p.GMSHop.Secure()):
		return fmt.Errorf("%s is authenticated by TLS, so its XCAP root must be https:// and each hop a sips: URI", p)
	case p.SIP.Secure() && len(p.Addresses) > 0:
		return fmt.Errorf("%s is authenticated by its certificate, so addresses would have no effect: remove it", p)
	case p.SIP.Secure() || len(p.Addresses) > 0:
		return nil
	}
	var hosts []string
	for _, hop := range p.Hops() {
		hosts = append(hosts, hop.Target().Host)
	}
	if p.XCAP != nil {
		hosts = append(hosts, p.XCAP.Hostname())
	}
	for _, host := range hosts {
		addr, err := netip.ParseAddr(strings.Replace(host, "localhost", "127.0.0.1", 1))
		if err != nil {
			return fmt.Errorf("%s cannot be authenticated by the name %s: "+
				"use TLS (sips:), give its IP address, or list its addresses in the YAML file", p, host)
		}
		addr = addr.Unmap().WithZone("")
		p.Addresses = append(p.Addresses, netip.PrefixFrom(addr, addr.BitLen()))
	}
	return nil
}

// parseHop also accepts a bare host and port, as --sip does.
func parseHop(text string) (peering.Hop, error) {
	uri := text
	if lower := strings.ToLower(text); !strings.HasPrefix(lower, "sip:") && !strings.HasPrefix(lower, "sips:") {
		uri = "sip:" + text
	}
	target, err := sipmsg.ParseTarget(uri)
	if err != nil || strings.ContainsAny(text, " ,/?") ||
		!slices.Contains([]string{"", "udp", "tcp", "tls"}, target.Transport) {
		return "", fmt.Errorf("%q is not a SIP next hop such as %s, which may end in ;transport=tcp or begin with sips",
			text, hopExample)
	}
	return peering.Hop(uri), nil
}

func parseRoot(text string) (*url.URL, error) {
	u, err := parseWebURL(strings.TrimRight(text, "/"))
	if err == nil && (u.User != nil || strings.ContainsAny(text, "?#")) {
		return nil, errors.New("an XCAP root has no user, query or fragment")
	}
	return u, err
}

func (l *loader) checkPeers() error {
	switch {
	case l.Role == RoleMCServer && l.GMS == nil:
		return l.refuse("role", "mcserver needs to know its GMS: add --gms "+pairExample)
	case l.Role != RoleGMS && l.MCServer != nil:
		return l.refuse("mcserver", "is only for --role gms")
	case l.Role != RoleMCServer && l.GMS != nil:
		return l.refuse("gms", "is only for --role mcserver")
	}
	for _, p := range l.Peers() {
		key := string(p.Role)
		if p.Role != peering.Partner {
			p.Domain, p.PSI = l.Domain, l.SIP.PSI
		} else if key = "partners"; p.Domain == l.Domain {
			return l.refuse(key, "has this system's own domain, "+l.Domain+": give each system its own with --domain")
		}
		if defaultPSIs(&p.PSI, p.Domain) != nil {
			return l.refuse(key, "has a domain that is too long for a SIP URI")
		}
		if p.SIP.Secure() && l.SIP.TLS.ClientCA == "" {
			return l.refuse(key, "is reached by TLS, which needs sip.tls.listen, cert, key and client_ca, "+
				"so that each side can check the other")
		}
	}
	return nil
}
