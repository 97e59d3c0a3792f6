package ua

import "fmt"

// Activate returns the PUBLISH that makes these functional aliases the client's whole set.
func (c *Client) Activate(pid string, takeOver bool, aliases ...string) *Message {
	return c.ActivateFor(c.User, pid, takeOver, aliases...)
}

// ActivateFor is Activate in the name of any user.
func (c *Client) ActivateFor(user, pid string, takeOver bool, aliases ...string) *Message {
	status := each(`<fa:functionalAlias functionalAliasID="%s"/>`, aliases)
	if takeOver {
		status += "<fa:take-over>true</fa:take-over>"
	}
	return c.Publish("presence", c.Service.Info("", user, ""), Part{pidfType, fmt.Sprintf(
		`<presence xmlns="%s" xmlns:fa="%s" entity="%s">`+
			`<tuple id="%s"><status>%s</status></tuple><fa:p-id-fa>%s</fa:p-id-fa></presence>`,
		pidfNS, c.Service.namespace("PresInfoFA"), user, c.ID, status, pid)})
}

// ResourceList builds a flat list of URIs (RFC 4826).
func ResourceList(uris ...string) Part {
	return Part{"application/resource-lists+xml",
		`<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>` +
			each(`<entry uri="%s"/>`, uris) + "</list></resource-lists>"}
}
