package sipbody

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/beevik/etree"

	"mcxd/internal/ident"
	"mcxd/internal/service"
	"mcxd/internal/xmltree"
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

// FlagOf gives True or False.
func FlagOf(value bool) Flag {
	if value {
		return True
	}
	return False
}

// Info is the mcptt-info body (TS 24.379 F.1) or its twin. Empty fields are absent.
type Info struct {
	Service     service.ID
	AccessToken string
	RequestURI  ident.URI
	// RequestSpelling is RequestURI as it was written.
	RequestSpelling string
	CallingUser     ident.User
	AssociatedGroup ident.Group
	Client          ident.Client
	// RequestType is request-type, or req-type.
	RequestType                 string
	MultipleDevices, InsideArea Flag
}

// ReadInfo reads the info body of a service. MCOP may send it without a namespace.
func ReadInfo(svc service.ID, body string) (*Info, error) {
	names := svc.Names()
	what := names.Prefix + "-info"
	root, err := parse(body, what, names.Prefix+"info", names.InfoNS, "")
	if err != nil {
		return nil, err
	}
	info := &Info{Service: svc}
	params := root.Child(root.Name.Space, names.Prefix+"-Params")
	for _, parent := range [...]*xmltree.Element{params, params.Child(root.Name.Space, "anyExt"), root.Child(root.Name.Space, "anyExt")} {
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

func (info *Info) read(e *xmltree.Element) (err error) {
	if e.Get("type") == "Encrypted" {
		return ErrEncrypted
	}
	value := e.Value()
	if len(e.Children) > 0 {
		value = e.Children[0].Value()
	}
	if value == "" {
		return nil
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
	}
	return err
}

// Render writes the body, in the order of the service's schema.
func (info *Info) Render() string {
	x := info.Service.Names().Prefix
	root := newRoot(x+"info", info.Service.Names().InfoNS)
	w := infoWriter{x, root.CreateElement(x + "-Params")}
	ext := infoWriter{x, etree.NewElement("anyExt")}
	// MCData has less in its schema's sequence, and MCVideo more.
	late, devices := w, ext
	switch info.Service {
	case service.MCData:
		late = ext
	case service.MCVideo:
		devices = w
	}
	w.wrapped(x+"-access-token", "String", info.AccessToken)
	w.wrapped(x+"-request-uri", "URI", string(info.RequestURI))
	w.wrapped(x+"-calling-user-id", "URI", string(info.CallingUser))
	late.plain("associated-group-id", string(info.AssociatedGroup))
	w.wrapped(x+"-client-id", "String", string(info.Client))
	devices.wrapped("multiple-devices-ind", "Boolean", info.MultipleDevices.text())
	ext.plain("group-geo-area-ind", info.InsideArea.text())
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

func (w infoWriter) wrapped(name, kind, value string) {
	if value != "" {
		e := w.parent.CreateElement(name)
		e.CreateAttr("type", "Normal")
		e.CreateElement(w.prefix + kind).SetText(value)
	}
}
