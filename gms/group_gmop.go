package gms

import (
	"net/http"
	"strings"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/docstore"
	"mcxd/internal/mc/document"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

const (
	gmopType = "application/vnd.3gpp.GMOP+xml"
	gmopNS   = document.GMOPNS
)

// post answers a GMOP request (TS 24.481 7.3).
func (g *groups) post(who *access.Caller, at xcap.Path, body *xmltree.Document) (*xcap.Answer, error) {
	request := body.Root.Child(gmopNS, "request")
	if !body.Root.Is(gmopNS, "document") || request == nil || len(request.Children) == 0 {
		return nil, xcap.Refuse(http.StatusBadRequest,
			"a GMOP body is a <document> with an operation in its <request>, in the namespace %s", gmopNS)
	}
	if creation := gmopOperation(body, "group-regroup-creation"); creation != nil {
		return g.regroup(who, at, body, creation)
	}
	if gmopOperation(body, "get-excluding-memberlist") == nil {
		return nil, xcap.Refuse(http.StatusBadRequest,
			"the GMOP operation <%s> is not supported; <get-excluding-memberlist> and <group-regroup-creation> are",
			request.Children[0].Name.Local)
	}
	var (
		doc *xcap.Document
		err error
	)
	g.server.config.Store.View(func(r store.Reader) { doc, err = g.Read(r, who, at) })
	if doc == nil {
		return nil, err
	}
	return &xcap.Answer{Type: groupType, Document: withoutMembers(*doc)}, nil
}

// gmopOperation returns the operation of that name in a GMOP body, or nil.
func gmopOperation(body *xmltree.Document, name string) *xmltree.Element {
	return body.Root.Child(gmopNS, "request").Child(gmopNS, name)
}

// withoutMembers returns the document without its member list (TS 24.481 6.3.16).
func withoutMembers(doc xcap.Document) xcap.Document {
	return xcap.Document{ETag: doc.ETag, View: "without members " + doc.View, Render: func() string {
		text := doc.Body
		if doc.Render != nil {
			text = doc.Render()
		}
		return docstore.FromTree(text, func(tree *xmltree.Document) string {
			list := tree.Root.Child(document.ListServiceNS, "list-service").Child(document.ListServiceNS, "list")
			if list == nil {
				return text
			}
			return strings.TrimRight(text[:list.Start], " \t\r\n") + text[list.End:]
		})
	}}
}
