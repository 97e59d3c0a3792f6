package ua

import (
	"crypto/sha256"
	"fmt"
	"strings"

	"github.com/icholy/digest"
)

// Client builds the requests of one MC client. Its methods that return a request do
// not send it, so that a test can change it first.
type Client struct {
	*Agent
	Service  Service
	User     string // the MC ID
	Identity string // the SIP identity
	ID       string // the client ID
	Password string // for digest
	Asserted bool   // send P-Asserted-Identity, as a core would

	registration string
	cseq         int
}

// ClientID returns the client ID of a user's device, by their names.
func ClientID(user, device string) string {
	h := sha256.Sum256([]byte(user + " " + device))
	return fmt.Sprintf("urn:uuid:%x-%x-%x-%x-%x", h[:4], h[4:6], h[6:8], h[8:10], h[10:16])
}

// NewClient puts a device of a user, both by name, on the agent. Its password
// is the one that the demo would have for that user.
func (a *Agent) NewClient(svc Service, user, device string) *Client {
	return &Client{
		Agent: a, Service: svc, User: URI(user), Identity: URI(user), ID: ClientID(user, device),
		Password: user + "-demo", registration: Unique(),
	}
}

// Request starts a request to the service's PSI, outside any dialog.
func (c *Client) Request(method string, parts ...Part) *Message {
	psi := URI(string(c.Service))
	m := &Message{Start: method + " " + psi + " SIP/2.0", Headers: []Header{
		{"Max-Forwards", "70"}, {"From", "<" + c.Identity + ">;tag=" + Unique()}, {"To", "<" + psi + ">"},
		{"Call-ID", Unique()}, {"P-Preferred-Service", c.Service.ICSI()},
	}}
	if c.Asserted {
		m.Add("P-Asserted-Identity", "<"+c.Identity+">")
	}
	return c.renew(m).SetParts(parts...)
}

// renew makes a request a new transaction.
func (c *Client) renew(m *Message) *Message {
	c.cseq = max(c.cseq, m.CSeq()) + 1
	return m.Set("Via", c.Via()).Set("CSeq", fmt.Sprint(c.cseq, " ", m.Method()))
}

// Register returns a REGISTER. With a token it asks for service authorisation too.
func (c *Client) Register(accessToken string) *Message {
	m := c.Request("REGISTER").Set("To", "<"+c.Identity+">").Set("Call-ID", c.registration).
		Set("P-Preferred-Service", "")
	m.Start = "REGISTER sip:" + Domain + " SIP/2.0"
	if accessToken != "" {
		m.SetParts(c.Service.Info(accessToken, "", c.ID))
	}
	return m.Set("Contact", "<"+c.Contact()+">"+c.Service.FeatureTags()).Set("Expires", "3600")
}

// Publish returns a PUBLISH that never expires.
func (c *Client) Publish(event string, parts ...Part) *Message {
	return c.Request("PUBLISH", parts...).Set("Event", event).Set("Expires", Forever)
}

// Authorise returns the PUBLISH of service authorisation. With no token it names the user.
func (c *Client) Authorise(accessToken string) *Message {
	info := c.Service.Info(accessToken, "", c.ID)
	if accessToken == "" {
		info = c.Service.Info("", c.User, c.ID)
	}
	return c.Publish("poc-settings", info, Settings(c.ID))
}

// Affiliate returns the PUBLISH that makes these groups the client's whole set.
func (c *Client) Affiliate(pid string, groups ...string) *Message {
	return c.Publish("presence", c.Service.Info("", c.User, ""), c.Service.Presence(c.User, c.ID, pid, groups...))
}

// Watch returns a SUBSCRIBE to the affiliations of a user or a group.
func (c *Client) Watch(target string, more ...Part) *Message {
	return c.Request("SUBSCRIBE", append([]Part{c.Service.Info("", target, "")}, more...)...).
		Set("Event", "presence").Set("Accept", pidfType).Set("Expires", Forever).Set("Contact", "<"+c.Contact()+">")
}

// Authenticate turns a request into the one that answers its challenge.
func (c *Client) Authenticate(request, challenge *Message) *Message {
	c.t.Helper()
	asked, err := digest.ParseChallenge(challenge.Get("WWW-Authenticate"))
	if err != nil {
		c.t.Fatalf("no digest challenge (%v) in:\n%s", err, challenge)
	}
	name, _, _ := strings.Cut(strings.TrimPrefix(c.Identity, "sip:"), "@")
	credentials, err := digest.Digest(asked, digest.Options{
		Method: request.Method(), URI: strings.Fields(request.Start)[1], Username: name, Password: c.Password,
	})
	check(c.t, err)
	return c.renew(request).Set("Authorization", credentials.String())
}

// Do sends a request, answers a challenge, and fails the test unless the final status is that one.
func (c *Client) Do(request *Message, status int) *Message {
	c.t.Helper()
	response := c.Exchange(request)
	if response.Status() == 401 && status != 401 {
		response = c.Exchange(c.Authenticate(request, response))
	}
	if response.Status() != status {
		c.t.Fatalf("want %d for:\n%s\ngot:\n%s", status, request, response)
	}
	return response
}

// LogOn registers with a token, which also authorises the client.
func (c *Client) LogOn() {
	c.t.Helper()
	c.Do(c.Register(c.server.Token(c.User)), 200)
}
