package ua

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

// infoField is a child of the info body's Params (TS 24.379 F.1). An X in its
// name or wrapper stands for the service.
type infoField struct {
	name, wrapper string // a plain one has no wrapper
	extension     bool   // it is in anyExt
}

// infoFields is in the schema's order.
var infoFields = []infoField{
	{"X-access-token", "XString", false}, {"session-type", "", false}, {"X-request-uri", "XURI", false},
	{"X-calling-user-id", "XURI", false}, {"X-calling-group-id", "XURI", false},
	{"emergency-ind", "XBoolean", false}, {"alert-ind", "XBoolean", false}, {"imminentperil-ind", "XBoolean", false},
	{"mc-org", "", false}, {"associated-group-id", "", false}, {"originated-by", "XURI", false},
	{"X-client-id", "XString", false}, {"alert-ind-rcvd", "XBoolean", false},
	{"multiple-devices-ind", "XBoolean", true}, {"emergency-ind-rcvd", "XBoolean", true}, {"req-type", "XString", true},
	{"request-type", "", true}, {"binding-ind", "", true}, {"binding-fa-uri", "", true}, {"unbinding-fa-uri", "", true},
	{"group-geo-area-ind", "", true},
}

var plainInMCData = []string{
	"emergency-ind", "imminentperil-ind", "alert-ind-rcvd", "emergency-ind-rcvd", "mc-org", "associated-group-id",
}

// key is the field's name in the values of InfoWith and ReadInfo.
func (f infoField) key() string { return strings.TrimPrefix(f.name, "X-") }

// in returns the field as a service has it.
func (f infoField) in(s Service) infoField {
	switch {
	case s == "mcdata" && slices.Contains(plainInMCData, f.name):
		return infoField{f.name, "", true}
	case s == "mcvideo" && f.name == "multiple-devices-ind":
		f.extension = false
	}
	f.name, f.wrapper = strings.Replace(f.name, "X", string(s), 1), strings.Replace(f.wrapper, "X", string(s), 1)
	return f
}

// Info builds an info body. What is empty is left out.
func (s Service) Info(accessToken, requestURI, client string) Part {
	return s.InfoWith(map[string]string{"access-token": accessToken, "request-uri": requestURI, "client-id": client})
}

// InfoWith builds an info body from values by their names without the service's prefix.
func (s Service) InfoWith(values map[string]string) Part {
	children := map[bool]string{}
	for _, field := range infoFields {
		switch f, value := field.in(s), html.EscapeString(values[field.key()]); {
		case value == "":
		case f.wrapper == "":
			children[f.extension] += fmt.Sprintf("<%[1]s>%[2]s</%[1]s>", f.name, value)
		default:
			children[f.extension] += fmt.Sprintf(`<%[1]s type="Normal"><%[2]s>%[3]s</%[2]s></%[1]s>`,
				f.name, f.wrapper, value)
		}
	}
	params := children[false]
	if children[true] != "" {
		params += "<anyExt>" + children[true] + "</anyExt>"
	}
	return Part{s.Type("info"), fmt.Sprintf(`<%[1]sinfo xmlns="%[2]s"><%[1]s-Params>%[3]s</%[1]s-Params></%[1]sinfo>`,
		s, s.namespace("Info"), params)}
}

// ReadInfo returns the values of an info body, by their names without the service's prefix.
func (s Service) ReadInfo(body string) (map[string]string, error) {
	x, space := string(s), s.namespace("Info")
	root, err := readRoot(body, space, x+"info")
	if err != nil {
		return nil, err
	}
	values := map[string]string{}
	params := "./" + x + "-Params/"
	for _, e := range append(root.FindElements(params+"*"), root.FindElements(params+"anyExt/*")...) {
		if is(e, space, "anyExt") {
			continue
		}
		at := slices.IndexFunc(infoFields, func(f infoField) bool { return is(e, space, f.in(s).name) })
		if at < 0 {
			return nil, misplaced(e)
		}
		f, holder := infoFields[at].in(s), e
		if f.wrapper != "" {
			holder = e.SelectElement(f.wrapper)
		}
		if holder == nil || holder.NamespaceURI() != space || len(holder.ChildElements()) > 0 ||
			f.extension != (e.Parent().Tag == "anyExt") {
			return nil, misplaced(e)
		}
		values[infoFields[at].key()] = holder.Text()
	}
	return values, nil
}
