package node

import (
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"strings"

	"mcxd/internal/config"
	"mcxd/internal/demo"
	"mcxd/internal/mc/ident"
)

// Banner returns the text that says that the node is ready. Scripts read its lines
// down to "Data". command is how a shell starts mcxd, for the suggested commands.
func (n *Node) Banner(command string) string { return banner(n.config, n.listening, command) }

func banner(cfg *config.Config, at Addrs, command string) string {
	var b strings.Builder
	b.WriteString("mcxd is ready\n")
	for _, line := range []struct {
		address     netip.AddrPort
		label, text string
	}{
		{at.SIP, "SIP", at.SIP.String() + " (UDP and TCP)"},
		{at.SIPTLS, "SIPS", at.SIPTLS.String() + " (TLS)"},
		{at.HTTP, "XCAP", xcapURL("http", at.HTTP)},
		{at.HTTPTLS, "XCAPS", xcapURL("https", at.HTTPTLS)},
	} {
		if line.address.IsValid() {
			fmt.Fprintf(&b, "  %-6s %s\n", line.label, line.text)
		}
	}
	if cfg.Cluster.Store != "" {
		fmt.Fprintf(&b, "  %-6s %s\n", "Store", "PostgreSQL")
	}
	fmt.Fprintf(&b, "  %-6s %s\n", "Data", cfg.Data)
	if cfg.Demo {
		describeDemo(&b, cfg)
		suggestCommands(&b, cfg, at, command)
	}
	return b.String()
}

func describeDemo(b *strings.Builder, cfg *config.Config) {
	b.WriteString("\nDemo users and their SIP passwords\n")
	users := demo.Users(cfg.Domain)
	for _, user := range users {
		if cfg.SIP.Passwords[ident.URI(user.ID)] != user.Password {
			user.Password = "(as in sip.passwords)"
		}
		fmt.Fprintf(b, "  %-*s  %s\n", len(users[0].ID), user.ID, user.Password)
	}
	fmt.Fprintf(b, "\nDemo groups\n  sip:fire-north@%[1]s\n  sip:fire-south@%[1]s\n"+
		"  sip:template@%[1]s (preconfigured)\n", cfg.Domain)
}

func suggestCommands(b *strings.Builder, cfg *config.Config, at Addrs, command string) {
	group := xcapURL("http", dialable(at.HTTP)) + "/org.openmobilealliance.groups/global/byGroupID/" +
		url.PathEscape("sip:fire-north@"+cfg.Domain)
	var variables string
	if server := dialable(at.SIP); server.IsValid() && server.String() != config.DefaultSIP {
		variables += "SERVER=" + ShellQuote(server.String()) + " "
	}
	if cfg.Domain != config.DefaultDomain {
		variables += "DOMAIN=" + ShellQuote(cfg.Domain) + " "
	}
	fmt.Fprintf(b, "\nNext, in another terminal in this folder\n")
	if cfg.Role != config.RoleMCServer {
		fmt.Fprintf(b, "  TOKEN=$(%s token%s alice)\n", command, tokenFlags(cfg))
		fmt.Fprintf(b, "  curl -H \"Authorization: Bearer $TOKEN\" %s\n", ShellQuote(group))
	}
	if cfg.Role != config.RoleGMS {
		fmt.Fprintf(b, "  %sscripts/sipp.sh affiliate\n", variables)
		fmt.Fprintf(b, "  %s\n", ClientCommand(cfg, at.SIP, command))
	}
	fmt.Fprintf(b, "\nThe console is at %s/ (log in as alice)\n",
		strings.TrimSuffix(xcapURL("http", dialable(at.HTTP)), xcapPath))
}

// ClientCommand returns the command line that starts mcxd client as a demo user of the node at that SIP address.
func ClientCommand(cfg *config.Config, sip netip.AddrPort, command string) string {
	command += " client"
	if server := dialable(sip).String(); server != config.DefaultSIP {
		command += " --server " + ShellQuote(server)
	}
	if cfg.Domain != config.DefaultDomain {
		command += " --domain " + ShellQuote(cfg.Domain)
	}
	// Without a password it asks for one.
	if user := demo.Users(cfg.Domain)[0]; cfg.SIP.Passwords[ident.URI(user.ID)] == user.Password {
		command += " --password " + user.Password
	}
	return command + " alice"
}

// tokenFlags returns the flags by which mcxd token finds this node's key and domain. With a file it
// spells out even a default, which may have overridden what the file says.
func tokenFlags(cfg *config.Config) string {
	var flags string
	for _, flag := range []struct{ name, value, initial string }{
		{"config", cfg.File, ""},
		{"data", cfg.Data, config.DefaultData},
		{"domain", cfg.Domain, config.DefaultDomain},
	} {
		if flag.name == "data" && cfg.Cluster.Store != "" {
			// The key is in the database, whose URL holds a password.
			if cfg.File == "" {
				flags += ` --store "$MCXD_STORE"`
			}
		} else if flag.value != flag.initial || cfg.File != "" {
			flags += " --" + flag.name + " " + ShellQuote(flag.value)
		}
	}
	return flags
}

func xcapURL(scheme string, address netip.AddrPort) string {
	return (&url.URL{Scheme: scheme, Host: address.String(), Path: xcapPath}).String()
}

// dialable turns a wildcard address into an address to connect to.
func dialable(address netip.AddrPort) netip.AddrPort {
	switch address.Addr() {
	case netip.IPv4Unspecified():
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), address.Port())
	case netip.IPv6Unspecified():
		return netip.AddrPortFrom(netip.IPv6Loopback(), address.Port())
	}
	return address
}

var plainWord = regexp.MustCompile(`^[\w@%+:,./-]+$`)

// ShellQuote makes the text one word for a POSIX shell.
func ShellQuote(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
