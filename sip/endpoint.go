package sip

import (
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// Endpoint identifies a device as far as SIP allows, and holds the path to it. It is stored.
type Endpoint struct {
	Identity Identity `cbor:"1,keyasint"`
	// Binding is its registration, or "" if it has none or the request did not identify one.
	Binding BindingID `cbor:"2,keyasint,omitempty"`
	// Path is for a device without a Binding. An Endpoint with neither stands
	// for every registration of the identity.
	Path *transport.Path `cbor:"3,keyasint,omitempty"`
	// Unsure says that it is one of several devices that are registered through an IMS core.
	Unsure bool `cbor:"4,keyasint,omitempty"`
}

// Same reports whether two endpoints are one registration or, having none, one flow.
func (e Endpoint) Same(other Endpoint) bool {
	return e.Identity == other.Identity && e.Binding == other.Binding &&
		(e.Binding != "" || e.Path != nil && other.Path != nil && e.Path.Flow.Anywhere() == other.Path.Flow.Anywhere())
}

// Shared reports whether several devices may be behind the endpoint.
func (e Endpoint) Shared() bool { return e.Binding == "" || e.Binding == unknownDevice }

// EndsWith reports whether the endpoint ends together with a registration that has ended. An identity's
// last registration also ends the endpoints that could not be matched to a binding, and those that used
// its flow, or its IMS core, before they registered.
func (e Endpoint) EndsWith(ended Endpoint, last bool) bool {
	if e.Identity != ended.Identity || e.Binding != "" {
		return e.Same(ended)
	}
	if !last || e.Unsure || e.Path == nil {
		return last && e.Unsure
	}
	used, registered := e.Path.Flow, ended.Path.Flow
	return used.Anywhere() == registered.Anywhere() || ended.Unsure && used.Remote.Addr() == registered.Remote.Addr()
}

// Endpoint finds the device that sent the request. instance, if not empty, is an ID that the device may
// have registered as its +sip.instance. current is the binding that the caller has recorded for the
// device, which is kept unless the request identifies another. others are the bindings that are known to
// belong to other devices.
func (r *Request) Endpoint(st store.Reader, instance string, current BindingID, others ...BindingID) Endpoint {
	e := Endpoint{Identity: r.sender}
	contact, hasContact, err := r.contact()
	hasContact = hasContact && err == nil
	candidates := r.server.registrar.of(st, r.sender)
	origin, trusted := r.origin(), r.server.transport.Trusts(r.flow)
	narrow := func(match func(*binding) bool) bool {
		if !slices.ContainsFunc(candidates, match) {
			return false
		}
		candidates = slices.DeleteFunc(candidates, func(b *binding) bool { return !match(b) })
		return true
	}
	onFlow := narrow(func(b *binding) bool { return b.Origin == origin })
	hasInstance := func(b *binding) bool { return strings.EqualFold(b.Params.Instance(), instance) }
	named := instance != "" && narrow(hasInstance) ||
		hasContact && narrow(func(b *binding) bool { return b.Contact == contact.URI }) ||
		narrow(func(b *binding) bool { return b.ID == current })
	viaCore := trusted &&
		(len(r.vias) > 1 && len(candidates) > 0 || slices.ContainsFunc(candidates, (*binding).thirdParty))
	free := narrow(func(b *binding) bool { return !slices.Contains(others, b.ID) })
	one := len(candidates) > 0 &&
		!slices.ContainsFunc(candidates, func(b *binding) bool { return b.ID != candidates[0].ID })
	// A binding that names no device stands for all of them.
	if onFlow || named || viaCore && one && (free || candidates[0].ID == unknownDevice) {
		e.Binding = candidates[0].ID
		return e
	}
	e.Unsure = viaCore
	e.Path = &transport.Path{Flow: r.flow, Target: string(r.sender.URI), Pinned: true}
	if hasContact && len(r.vias) == 1 {
		if path, err := r.pathTo(contact, "Record-Route"); err == nil {
			e.Path = &path
		}
	}
	return e
}

// pathsTo lists the distinct paths to the endpoints, with the identity of each.
func (s *Server) pathsTo(endpoints []Endpoint) (paths []*transport.Path, identities []ident.URI) {
	s.store.View(func(r store.Reader) {
		for _, e := range endpoints {
			for _, path := range s.registrar.pathsTo(r, e) {
				if !slices.ContainsFunc(paths, path.Equal) {
					paths, identities = append(paths, path), append(identities, e.Identity.URI)
				}
			}
		}
	})
	return paths, identities
}

func (g *registrar) pathsTo(r store.Reader, e Endpoint) (paths []*transport.Path) {
	if b := g.find(r, e.Identity, e.Binding); b != nil {
		return []*transport.Path{&b.Path}
	}
	var devices []BindingID
	for _, b := range g.of(r, e.Identity) {
		if b.thirdParty() { // the IMS core forks to every device of the identity
			return []*transport.Path{&b.Path}
		}
		if !slices.Contains(devices, b.ID) { // one flow for each device (RFC 5626 7)
			devices, paths = append(devices, b.ID), append(paths, &g.find(r, e.Identity, b.ID).Path)
		}
	}
	if e.Path != nil {
		return []*transport.Path{e.Path}
	}
	return paths
}
