package ua

import (
	"fmt"

	"github.com/beevik/etree"
)

const regroupNS = "urn:3gpp:ns:preconfiguredRegroup:1.0"

// Regroup is the body of a regroup that uses a preconfigured group (TS 24.379 F.7).
type Regroup struct {
	Action, ID, Template string
	Groups, Users        []string
}

// Regroup returns the MESSAGE that creates or removes a regroup.
func (c *Client) Regroup(r Regroup) *Message {
	return c.Request("MESSAGE", c.Service.Info("", "", c.ID), Part{c.Service.Type("regroup"), c.Service.RegroupXML(r)})
}

// RegroupXML writes the body in the schema's order, with no white space.
func (s Service) RegroupXML(r Regroup) string {
	return fmt.Sprintf(`<%[1]sregroup xmlns="%[2]s"><%[1]sregroup-Params>`+
		`<preconfig-group-id><preconfigured-group>%[3]s</preconfigured-group></preconfig-group-id>`+
		`<%[1]s-regroup-uri><%[1]s-regroup-uri>%[4]s</%[1]s-regroup-uri></%[1]s-regroup-uri>`+
		`%[5]s<regroup-action>%[6]s</regroup-action></%[1]sregroup-Params></%[1]sregroup>`,
		s, regroupNS, r.Template, r.ID,
		listOf("groups-for-regroup", "group", r.Groups)+listOf("users-for-regroup", "user", r.Users), r.Action)
}

func listOf(name, item string, values []string) string {
	if len(values) == 0 {
		return ""
	}
	return "<" + name + ">" + each("<"+item+">%s</"+item+">", values) + "</" + name + ">"
}

// Unindented returns an XML body without its declaration and the space between its elements.
func Unindented(body string) (string, error) {
	doc := etree.NewDocument()
	if err := doc.ReadFromString(body); err != nil {
		return "", err
	}
	bare := etree.NewDocumentWithRoot(doc.Root())
	bare.Unindent()
	return bare.WriteToString()
}
