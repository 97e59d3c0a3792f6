package client

import (
	"crypto/rand"
	"fmt"
	"strings"

	"github.com/emiago/sipgo/sip"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/xml/xmltree"
)

// newClientID makes a random UUID (RFC 9562 5.4).
func newClientID() ident.Client {
	var b [16]byte
	_, _ = rand.Read(b[:])
	b[6], b[8] = b[6]&0x0f|0x40, b[8]&0x3f|0x80
	return ident.Client(fmt.Sprintf("urn:uuid:%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:]))
}

func (c *Client) info(info sipbody.Info) sipmsg.Part {
	info.Service = c.config.Service
	body := info.Render()
	// Render leaves the token out, since a server never sends one. The schema puts it first.
	if info.AccessToken != "" {
		token := fmt.Sprintf(`<%[1]s-access-token type="Normal"><%[1]sString>%[2]s</%[1]sString></%[1]s-access-token>`,
			info.Service.Names().Prefix, xmltree.Escape(info.AccessToken))
		body = strings.Replace(body, "-Params>", "-Params>"+token, 1)
	}
	return sipmsg.Part{Type: info.Service.Names().InfoType, Body: body}
}

func (c *Client) settings() sipmsg.Part {
	body := sipbody.RenderSettings([]sipbody.ClientSettings{{Client: c.config.ID}})
	return sipmsg.Part{Type: sipbody.SettingsType, Body: body}
}

// presence lists the client's whole set of groups (TS 24.379 9.3.1).
func (c *Client) presence(groups []ident.Group, pid string) sipmsg.Part {
	names := c.config.Service.Names()
	var list strings.Builder
	for _, group := range groups {
		fmt.Fprintf(&list, `<%s:affiliation group="%s"/>`, names.PresencePrefix, xmltree.Escape(string(group)))
	}
	return sipmsg.Part{Type: sipbody.PresenceType, Body: fmt.Sprintf(
		`<presence xmlns="%s" xmlns:%[2]s="%[3]s" entity="%[4]s">`+
			`<tuple id="%[5]s"><status>%[6]s</status></tuple><%[2]s:p-id>%[7]s</%[2]s:p-id></presence>`,
		pidfNS, names.PresencePrefix, names.PresenceNS,
		xmltree.Escape(string(c.config.User)), xmltree.Escape(string(c.config.ID)), &list, pid)}
}

// report returns a location report (TS 24.379 F.3) of the kind Emergency or NonEmergency.
func (c *Client) report(at geo.Point, kind string) sipmsg.Part {
	names := c.config.Service.Names()
	lat, lon := at.Codes()
	return sipmsg.Part{Type: names.LocationType, Body: fmt.Sprintf(
		`<location-info xmlns="%s"><Report ReportType="%s"><CurrentLocation><CurrentCoordinate>`+
			`<longitude type="Normal"><threebytes>%d</threebytes></longitude>`+
			`<latitude type="Normal"><threebytes>%d</threebytes></latitude>`+
			`</CurrentCoordinate></CurrentLocation></Report></location-info>`, names.LocationNS, kind, lon, lat)}
}

// offer returns SDP with inactive streams on the discard port (RFC 3264 5.1).
func (c *Client) offer() sipmsg.Part {
	address := c.agent.local.Addr()
	family := map[bool]string{true: "IP4", false: "IP6"}[address.Is4()]
	sdp := fmt.Sprintf("v=0\r\no=- 1 1 IN %[1]s %[2]s\r\ns=-\r\nc=IN %[1]s %[2]s\r\nt=0 0\r\n", family, address) +
		"m=audio 9 RTP/AVP 96 97 0 8\r\ni=speech\r\na=rtpmap:96 AMR-WB/16000\r\na=rtpmap:97 AMR/8000\r\na=inactive\r\n"
	if c.config.Service == service.MCVideo {
		sdp += "m=video 9 RTP/AVP 98\r\na=rtpmap:98 H264/90000\r\na=fmtp:98 packetization-mode=1\r\na=inactive\r\n"
	}
	return sipmsg.Part{Type: "application/sdp", Body: sdp}
}

func (c *Client) featureTags() [2]string {
	names := c.config.Service.Names()
	return [...]string{names.FeatureTag, `+g.3gpp.icsi-ref="` + strings.ReplaceAll(names.ICSI, ":", "%3A") + `"`}
}

func (c *Client) contactURI() string {
	return fmt.Sprintf("sip:%s@%s;transport=%s",
		c.config.Identity.Name(), c.agent.local, strings.ToLower(string(c.config.Transport)))
}

func (c *Client) contact() string {
	tags := c.featureTags()
	return "<" + c.contactURI() + ">;" + tags[0] + ";" + tags[1]
}

// forService returns a request that only a server of the service may accept (RFC 3841).
func (c *Client) forService(method sip.RequestMethod, parts ...sipmsg.Part) request {
	r := request{method: method, parts: parts}
	for _, tag := range c.featureTags() {
		r = r.with("Accept-Contact", "*;"+tag+";require;explicit")
	}
	return r
}
