package sip

import (
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// unknownDevice is the binding of a third-party REGISTER that does not say which device it is about.
const unknownDevice BindingID = "core"

// isThirdParty reports whether a REGISTER has an Event header or a body that only a third-party REGISTER has.
func isThirdParty(r *Request) bool {
	return r.event() == "registration" || slices.ContainsFunc(r.parts, func(p Part) bool {
		return p.Type == "message/sip" || p.Type == "application/3gpp-ims+xml"
	})
}

// serveThirdParty handles the REGISTER by which an S-CSCF reports a user's registration (TS 24.229
// 5.4.1.7). Its Contact is the S-CSCF, through which the user is reached. The user's own REGISTER may be
// in the body.
func (g *registrar) serveThirdParty(r *Request, user ident.URI) error {
	r.sender = Identity{URI: user}
	change, err := readThirdParty(r)
	if err != nil {
		return err
	}
	registered, err := g.callRegistering(r, change.lifetime > 0)
	if err != nil {
		return err
	}
	return r.Commit(func(tx *store.Tx) (Response, error) {
		response := Response{Status: 200, Headers: []Header{{Name: "Expires", Value: seconds(change.lifetime)}}}
		if core, ok, _ := r.contact(); ok && change.lifetime > 0 {
			contact := Header{Name: "Contact", Value: "<" + core.URI + ">;expires=" + seconds(change.lifetime)}
			response.Headers = append(response.Headers, contact)
		}
		for _, b := range g.affectedBindings(tx, r.sender, change) {
			parts, err := g.apply(tx, r, contactChange{binding: b, lifetime: change.lifetime}, registered)
			if err != nil {
				return response, err
			}
			response.Parts = parts
		}
		return response, nil
	})
}

// affectedBindings returns the bindings that a third-party REGISTER applies to, as they would be after
// it. A REGISTER that names no device applies to all of them.
func (g *registrar) affectedBindings(tx *store.Tx, id Identity, change contactChange) []binding {
	asked := change.binding
	var found []binding
	for _, old := range g.of(tx, id) {
		sameDevice := old.ID == asked.ID ||
			asked.Contact != "" && old.Contact == asked.Contact && old.Params.Instance() == asked.Params.Instance()
		if !old.thirdParty() || !sameDevice && asked.ID != unknownDevice {
			continue
		}
		b := asked
		if b.ID = old.ID; b.Contact == "" {
			b.Contact, b.Params = old.Contact, old.Params
		}
		found = append(found, b)
	}
	if len(found) > 0 {
		return found
	}
	if change.lifetime == 0 { // the device may have been registered without an identifier
		asked.ID = unknownDevice
	}
	return []binding{asked}
}

func readThirdParty(r *Request) (contactChange, error) {
	change := contactChange{
		binding: binding{ID: unknownDevice, CallID: r.callID, CSeq: r.cseq}, lifetime: defaultRegistration,
	}
	contact, err := unwrapRegister(r)
	if err != nil {
		return change, err
	}
	if contact.URI != "" {
		change.binding = bindingFor(r, contact)
	}
	if lifetime, stated := r.Expires(); stated {
		change.lifetime = lifetime
	}
	change.binding.Path = transport.Path{Flow: r.flow, Target: string(r.sender.URI), Pinned: true}
	if r.Header("Contact") == "*" {
		return change, nil
	}
	core, ok, err := r.contact()
	if !ok || err != nil {
		return change, err
	}
	if token := core.Params.Get("+g.3gpp.registration-token"); token != "" {
		change.binding.ID = BindingID("token " + token)
	}
	if _, err := r.pathTo(core, "Path"); err != nil {
		return change, err
	}
	// The Path header leads from the S-CSCF to the user, so we route only as far as the S-CSCF.
	route := core.URI
	if target, _ := sipmsg.ParseTarget(route); !target.Loose {
		route, _, _ = strings.Cut(route, "?")
		route += ";lr"
	}
	change.binding.Path.Routes, change.binding.Path.Pinned = []string{"<" + route + ">"}, false
	change.lifetime, err = lifetimeOf(core, change.lifetime)
	return change, err
}

// unwrapRegister adds the bodies of the user's REGISTER to the request's own,
// and returns the user's Contact. A message/sip body may also be a response.
func unwrapRegister(r *Request) (contact sipmsg.Address, err error) {
	for _, part := range r.parts {
		if part.Type != "message/sip" {
			continue
		}
		inner := sipmsg.ParseEnclosed(part.Body)
		switch {
		case inner == nil:
			return contact, Refuse(400, "the message/sip body is not a SIP message")
		case inner.Method != "REGISTER":
			continue
		case inner.Defect != nil:
			return contact, Refuse(400, "the REGISTER in the body: %v", inner.Defect)
		}
		parts, err := inner.Parts()
		if err != nil {
			return contact, Refuse(400, "the REGISTER in the body: %v", err)
		}
		r.parts = append(r.parts, parts...)
		if values := inner.List("Contact"); len(values) > 0 && values[0] != "*" {
			if contact, err = sipmsg.ParseAddress(values[0]); err != nil || len(values[0]) > maxIdentifier {
				return contact, Refuse(400,
					"the REGISTER in the body has a Contact that is no address of at most %d bytes", maxIdentifier)
			}
		}
		break
	}
	return contact, nil
}
