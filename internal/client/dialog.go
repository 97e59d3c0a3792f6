package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/emiago/sipgo/sip"
	"github.com/icholy/digest"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
)

// dialog addresses a series of requests (RFC 3261 12). Until it is confirmed, it is no more than a
// Call-ID and a CSeq. It serves both SUBSCRIBE and INVITE, while sipgo has dialogs for INVITE only.
type dialog struct {
	callID, from, to, target string
	routes                   []string
	cseq                     uint32
	confirmed                bool
}

func (c *Client) newDialog(to ident.URI) dialog {
	return dialog{
		callID: rand.Text(), from: "<" + string(c.config.Identity) + ">;tag=" + newTag(),
		to: "<" + string(to) + ">", target: string(to),
	}
}

func newTag() string { return rand.Text()[:10] }

// confirm follows RFC 3261 12.1.2.
func (d *dialog) confirm(response *sip.Response) {
	contact, _ := sipmsg.ParseAddress(headerValue(response, "Contact"))
	d.to, d.target = cmp.Or(headerValue(response, "To"), d.to), cmp.Or(contact.URI, d.target)
	d.routes, d.confirmed = headerList(response, "Record-Route"), true
	slices.Reverse(d.routes)
}

// request is the part of a SIP request that does not come from its dialog.
type request struct {
	method  sip.RequestMethod
	headers []sip.Header
	parts   []sipmsg.Part
}

func (r request) with(name, value string) request {
	r.headers = append(slices.Clip(r.headers), newHeader(name, value))
	return r
}

// build returns the whole request but for Via and Max-Forwards, which sipgo adds.
func (c *Client) build(d *dialog, r request) (*sip.Request, error) {
	var target sip.Uri
	if err := sip.ParseUri(sipmsg.Printable(d.target), &target); err != nil {
		return nil, fmt.Errorf("cannot send %s to %q, which is not a URI", r.method, d.target)
	}
	message := sip.NewRequest(r.method, target)
	add := func(name, value string) { message.AppendHeader(newHeader(name, value)) }
	add("From", d.from)
	add("To", d.to)
	add("Call-ID", d.callID)
	message.AppendHeader(&sip.CSeqHeader{SeqNo: d.cseq, MethodName: r.method})
	routes := d.routes
	if !d.confirmed && r.method != sip.REGISTER {
		add("P-Preferred-Service", c.config.Service.Names().ICSI)
		c.update(func() { routes = c.serviceRoute })
	}
	for _, route := range routes {
		add("Route", route)
	}
	if c.config.Assert {
		add("P-Asserted-Identity", "<"+string(c.config.Identity)+">")
	}
	for _, header := range r.headers {
		message.AppendHeader(header)
	}
	setBody(message, r.parts)
	return message, nil
}

// send sends a request and answers its digest challenges. It returns the 2xx, or else a refusal or another error.
func (c *Client) send(ctx context.Context, d *dialog, r request) (*sip.Response, error) {
	challenged := map[int]bool{} // by status, because a proxy and then the server may each challenge
	for {
		response, err := c.sendOnce(ctx, d, r)
		if err != nil {
			return nil, err
		}
		switch status := response.StatusCode; {
		case response.IsSuccess():
			return response, nil
		case status != sip.StatusUnauthorized && status != sip.StatusProxyAuthRequired || challenged[status]:
			return nil, refusal{response}
		case c.config.Password == "":
			return nil, fmt.Errorf("%w; give --password, --token or --login", refusal{response})
		}
		challenged[response.StatusCode] = true
		if r, err = c.authorise(r, d.target, response); err != nil {
			return nil, err
		}
	}
}

// sendOnce returns the final response to a request. A 2xx to an INVITE confirms the dialog, and is acknowledged.
func (c *Client) sendOnce(ctx context.Context, d *dialog, r request) (*sip.Response, error) {
	d.cseq++
	message, err := c.build(d, r)
	if err != nil {
		return nil, err
	}
	response, tx, err := c.agent.do(ctx, message)
	if err != nil || r.method != sip.INVITE || !response.IsSuccess() {
		return response, err
	}
	d.confirm(response)
	ack, err := c.build(d, request{method: sip.ACK})
	if err != nil {
		return nil, err
	}
	return response, c.agent.acknowledge(tx, ack)
}

// sendToPSI sends a request to the service, outside any dialog.
func (c *Client) sendToPSI(ctx context.Context, r request) (*sip.Response, error) {
	d := c.newDialog(c.config.PSI)
	return c.send(ctx, &d, r)
}

// authorise adds credentials for the first challenge that it supports. sipgo's
// own function reads only the first, which an IMS core may use for AKA.
func (c *Client) authorise(r request, uri string, response *sip.Response) (request, error) {
	challengeName, credentialsName := "WWW-Authenticate", "Authorization"
	if response.StatusCode == sip.StatusProxyAuthRequired {
		challengeName, credentialsName = "Proxy-Authenticate", "Proxy-Authorization"
	}
	for _, header := range response.GetHeaders(challengeName) {
		if challenge, err := digest.ParseChallenge(header.Value()); err == nil && digest.CanDigest(challenge) {
			credentials, err := digest.Digest(challenge, digest.Options{
				Method: string(r.method), URI: uri, Username: c.config.AuthName, Password: c.config.Password,
			})
			if err != nil {
				return r, err
			}
			return r.with(credentialsName, credentials.String()), nil
		}
	}
	return r, fmt.Errorf("%w; it offers no digest with MD5, SHA-256 or SHA-512-256", refusal{response})
}

// ErrRefused is wrapped by the error of a command that the server refused.
var ErrRefused = errors.New("refused")

// refusal is a final response other than 2xx.
type refusal struct{ response *sip.Response }

func (r refusal) Unwrap() error { return ErrRefused }

func (r refusal) Error() string {
	text := fmt.Sprintf("refused with %d %s%s", r.response.StatusCode, r.response.Reason, warnings(r.response))
	if wait := headerValue(r.response, "Retry-After"); wait != "" {
		text += " (Retry-After: " + wait + ")"
	}
	return printable(text)
}

func refusedWith(err error, status int) bool {
	r, ok := errors.AsType[refusal](err)
	return ok && r.response.StatusCode == status
}
