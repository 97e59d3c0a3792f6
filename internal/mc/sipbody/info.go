package sipbody

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/beevik/etree"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
)

// ErrEncrypted means that a value is under XML protection, which we lack.
var ErrEncrypted = errors.New("a value is encrypted: turn XML protection off in the client's configuration")

// Flag is an indicator. An absent one is not false: false cancels.
type Flag uint8

// The values of a Flag.
const (
	Absent Flag = iota
	False
	True
)

// FlagOf returns True or False.
func FlagOf(value bool) Flag {
	if value {
		return True
	}
	return False
}

// Info is the mcptt-info body (TS 24.379 F.1) or its MCVideo or MCData equivalent. Empty fields are absent.
type Info struct {
	Service     service.ID
	AccessToken string
	RequestURI  ident.URI
	// RequestSpelling is RequestURI as it was written.
	RequestSpelling               string
	CallingUser, OriginatedBy     ident.User
	CallingGroup, AssociatedGroup ident.Group
	Client                        ident.Client
	SessionType, Organization     string
	// RequestType is request-type, or req-type.
	RequestType string

	Emergency, Alert, Peril Flag
	// The receipt for an alert, and for a cancellation of the group's state.
	AlertReceived, EmergencyReceived Flag
	MultipleDevices, InsideArea      Flag

	// Binding says whether BindAlias is to be bound to groups, or UnbindAlias unbound.
	Binding                Flag
	BindAlias, UnbindAlias ident.URI

	// RegroupSerial is our extension. It orders the regroups of one ID between servers.
	RegroupSerial store.Instant
}

// ReadInfo reads the info body of a service. MCOP may send it without a namespace.
func ReadInfo(svc service.ID, body string) (*Info, error) {
	names := svc.Names()
	what := names.Prefix + "-info"
	doc, err := parseWith(xmltree.Borrow, body, what, names.Prefix+"info", names.InfoNS, "")
	if err != nil {
		return nil, err
	}
	defer doc.Release()
	root, info := doc.Root, &Info{Service: svc}
	params := root.Child(root.Name.Space, names.Prefix+"-Params")
	if e := params.Child(extensionNS, "regroup-serial"); e != nil {
		serial, err := strconv.ParseUint(e.Value(), 10, 63)
		if err != nil {
			return nil, fmt.Errorf("the %s body: <regroup-serial> is not a number", what)
		}
		info.RegroupSerial = store.Instant(serial)
	}
	for _, parent := range [...]*xmltree.Element{
		params, params.Child(root.Name.Space, "anyExt"), root.Child(root.Name.Space, "anyExt"),
	} {
		if parent == nil {
			continue
		}
		for _, e := range parent.Children {
			if e.Name.Space != root.Name.Space {
				continue
			}
			if err := info.read(e); err != nil {
				return nil, fmt.Errorf("the %s body: <%s>: %w", what, e.Name.Local, err)
			}
		}
	}
	return info, nil
}

// unwrap returns an element's value, whether that is plain or in a child.
func unwrap(e *xmltree.Element) (string, error) {
	switch {
	case e.Get("type") == "Encrypted":
		return "", ErrEncrypted
	case len(e.Children) > 0:
		return e.Children[0].Value(), nil
	}
	return e.Value(), nil
}

func readFlag(value string) (Flag, error) {
	switch value {
	case "":
		return Absent, nil
	case "true", "1":
		return True, nil
	case "false", "0":
		return False, nil
	}
	return Absent, fmt.Errorf("%.20q is not true or false", value)
}

func (info *Info) read(e *xmltree.Element) error {
	value, err := unwrap(e)
	if value == "" {
		return err
	}
	switch strings.TrimPrefix(e.Name.Local, info.Service.Names().Prefix) {
	case "-access-token":
		info.AccessToken = value
	case "-request-uri":
		info.RequestSpelling = value
		info.RequestURI, err = ident.ParseURI(value)
	case "-calling-user-id":
		info.CallingUser, err = ident.ParseUser(value)
	case "-client-id":
		info.Client, err = ident.ParseClient(value)
	case "request-type", "req-type":
		info.RequestType = value
	case "session-type":
		info.SessionType = value
	case "originated-by":
		info.OriginatedBy, err = ident.ParseUser(value)
	case "emergency-ind":
		info.Emergency, err = readFlag(value)
	case "alert-ind":
		info.Alert, err = readFlag(value)
	case "imminentperil-ind":
		info.Peril, err = readFlag(value)
	case "binding-ind":
		info.Binding, err = readFlag(value)
	case "binding-fa-uri":
		info.BindAlias, err = ident.ParseURI(value)
	case "unbinding-fa-uri":
		info.UnbindAlias, err = ident.ParseURI(value)
	}
	return err
}

// Render writes what a server sends of the body, in the order of the service's schema.
func (info *Info) Render() string {
	x := info.Service.Names().Prefix
	root := newRoot(x+"info", info.Service.Names().InfoNS)
	w := infoWriter{x, root.CreateElement(x + "-Params")}
	ext := infoWriter{x, etree.NewElement("anyExt")}
	// MCData has fewer elements in its sequence, and the rest as plain text in
	// anyExt. MCVideo has one more.
	late, devices, lateFlag := w, ext, w.flag
	switch info.Service {
	case service.MCData:
		late, lateFlag = ext, func(name string, f Flag) { ext.plain(name, f.text()) }
	case service.MCVideo:
		devices = w
	}
	w.plain("session-type", info.SessionType)
	w.wrapped(x+"-request-uri", "URI", string(info.RequestURI))
	w.wrapped(x+"-calling-user-id", "URI", string(info.CallingUser))
	w.wrapped(x+"-calling-group-id", "URI", string(info.CallingGroup))
	lateFlag("emergency-ind", info.Emergency)
	w.flag("alert-ind", info.Alert)
	lateFlag("imminentperil-ind", info.Peril)
	late.plain("mc-org", info.Organization)
	late.plain("associated-group-id", string(info.AssociatedGroup))
	w.wrapped("originated-by", "URI", string(info.OriginatedBy))
	w.wrapped(x+"-client-id", "String", string(info.Client))
	lateFlag("alert-ind-rcvd", info.AlertReceived)
	devices.flag("multiple-devices-ind", info.MultipleDevices)
	if info.Service == service.MCData {
		lateFlag("emergency-ind-rcvd", info.EmergencyReceived)
	} else {
		ext.flag("emergency-ind-rcvd", info.EmergencyReceived)
	}
	ext.plain("group-geo-area-ind", info.InsideArea.text())
	if info.RegroupSerial != 0 {
		e := w.parent.CreateElement("regroup-serial")
		e.CreateAttr("xmlns", extensionNS)
		e.SetText(strconv.FormatInt(int64(info.RegroupSerial), 10))
	}
	if len(ext.parent.Child) > 0 {
		w.parent.AddChild(ext.parent)
	}
	return render(root)
}

func (f Flag) text() string {
	if f == Absent {
		return ""
	}
	return strconv.FormatBool(f == True)
}

// infoWriter adds the values that are not empty.
type infoWriter struct {
	prefix string
	parent *etree.Element
}

func (w infoWriter) plain(name, value string) {
	if value != "" {
		w.parent.CreateElement(name).SetText(value)
	}
}

func (w infoWriter) flag(name string, f Flag) { w.wrapped(name, "Boolean", f.text()) }

func (w infoWriter) wrapped(name, kind, value string) {
	if value != "" {
		e := w.parent.CreateElement(name)
		e.CreateAttr("type", "Normal")
		e.CreateElement(w.prefix + kind).SetText(value)
	}
}
