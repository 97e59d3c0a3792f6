package gms

import (
	"encoding/hex"
	"fmt"
	"strings"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/docstore"
	"mcxd/gms/internal/mikey"
	"mcxd/gms/internal/redact"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

const (
	keysAUID = "org.3gpp.MCPTT-GKTP"
	keysNS   = "urn:3gpp:ns:mcpttGKTP:1.0"
)

// keys is the application usage of group key transport payloads (TS 24.481 7.7). A key server
// writes one for each member, and the GMS serves each member only its own.
type keys struct {
	docstore.Usage
	server *Server
}

func (s *Server) keysUsage() xcap.Usage[*access.Caller] {
	k := keys{docstore.Usage{Documents: s.documents, Root: groupRoot}, s}
	return xcap.Usage[*access.Caller]{
		AUID: keysAUID, Types: []string{groupType}, Namespace: document.ListServiceNS, Others: []string{keysNS},
		Canonical: canonicalGroupPath, Reader: k, Writer: k,
	}
}

// Read implements xcap.Reader.
func (k keys) Read(r store.Reader, who *access.Caller, at xcap.Path) (*xcap.Document, error) {
	if err := who.NeedsGroupScope(); err != nil {
		return nil, err
	}
	if k.server.access.ReadsAll(who) || k.server.access.IsKeyServer(who) {
		return k.Stored(r, at), nil
	}
	group := k.server.Group(r, ident.Group(at.Name))
	if group == nil || !isMember(group, who) && !k.server.inConstituent(r, group, who) {
		return nil, access.Forbid("group %s: only its members get its keys", at.Name)
	}
	record := k.Record(r, at)
	if record == nil {
		return nil, nil
	}
	doc := &xcap.Document{ETag: record.ETag}
	redaction := keysPolicy{memberPolicy{ident.Group(record.Name)}}
	showOwnParts(doc, func() *redact.Template { return record.Template(redaction) }, who)
	return doc, nil
}

// Open implements xcap.Writer.
func (k keys) Open(r store.Reader, who *access.Caller, at xcap.Path) (*xcap.Document, error) {
	if err := who.NeedsGroupScope(); err != nil {
		return nil, err
	}
	if !who.Admin && !k.server.access.IsKeyServer(who) {
		return nil, access.Forbid("only an admin or one of xcap.key_servers may change group keys")
	}
	return k.Stored(r, at), nil
}

// Check implements xcap.Writer.
func (k keys) Check(_ *access.Caller, at xcap.Path, doc *xmltree.Document) (xcap.Change, error) {
	if !isByID(at) {
		return xcap.Change{}, docstore.NoFolder(at, "global/byGroupID/ID")
	}
	change, err := k.ValidateAndStore(at, doc)
	if err != nil {
		return change, err
	}
	lists := doc.Root.All(document.ListServiceNS, "list-service")
	if len(lists) != 1 || docstore.CanonicalID(lists[0].Get("uri")) != at.Name {
		return change, xcap.Conflict(xcap.ConstraintFailure,
			"the document needs exactly one <list-service>, whose uri is %s as in its URI", at.Name)
	}
	if count, first := unaddressed(doc.Root); count > 0 {
		change.Warnings = append(change.Warnings, fmt.Sprintf(
			"line %d: no member will get this <GKTP> (%d in all): "+
				"give it a user's ID as its id, or a MIKEY message whose IDRr is that ID",
			doc.Line(first.Start), count))
	}
	return change, nil
}

func unaddressed(e *xmltree.Element) (count int, first *xmltree.Element) {
	if e.Is(keysNS, "GKTP") && recipient(e) == "" {
		return 1, e
	}
	for _, child := range e.Children {
		n, found := unaddressed(child)
		if count += n; first == nil {
			first = found
		}
	}
	return count, first
}

// recipient returns the user for whom a payload was made, or "". If the MIKEY message hides its
// responder behind a UID, the id attribute must name the user.
func recipient(payload *xmltree.Element) ident.User {
	message, _ := hex.DecodeString(payload.Value()) // the schema has checked it
	responder, _ := mikey.Responder(message)
	for _, candidate := range []string{responder, payload.Get("id")} {
		if user, err := ident.ParseUser(candidate); err == nil {
			return user
		}
	}
	return ""
}

// keysPolicy is the redaction policy that shows a member its own payloads and their containers.
type keysPolicy struct{ members memberPolicy }

// Element implements redact.Policy.
func (keysPolicy) Element(e *xmltree.Element) redact.Audience {
	switch {
	case e.Is(keysNS, "GKTP"):
		if user := recipient(e); user != "" {
			return redact.Audience{Users: []ident.User{user}}
		}
	case e.Value() != "":
	case e.Is(document.ListServiceNS, "list-service"),
		e.Name.Space == keysNS && strings.HasSuffix(e.Name.Local, "GKTPs"):
		return everyone
	}
	return nobody
}

// Attribute implements redact.Policy.
func (p keysPolicy) Attribute(e *xmltree.Element, attr *xmltree.Attr) (value string, shown bool) {
	return attr.Value, e.Is(keysNS, "GKTP") || attr.Name.Local == temporaryID ||
		len(p.members.namedIn(attr.Value, nil)) == 0
}
