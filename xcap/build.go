package xcap

import (
	"strings"
	"unicode"

	"github.com/beevik/etree"
)

func newDocument(rootName, namespace string) (*etree.Document, *etree.Element) {
	doc := etree.NewDocument()
	doc.WriteSettings.CanonicalText, doc.WriteSettings.CanonicalAttrVal = true, true
	doc.CreateProcInst("xml", `version="1.0" encoding="UTF-8"`)
	root := doc.CreateElement(rootName)
	root.CreateAttr("xmlns", namespace)
	return doc, root
}

func serialize(doc *etree.Document) string {
	doc.Indent(2)
	text, _ := doc.WriteToString() // writing to memory cannot fail
	return text
}

// printable replaces what neither a header nor a comment can carry.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return ' '
		}
		return r
	}, text)
}

// commentText keeps text from ending the comment that it stands in.
func commentText(text string) string {
	text = printable(text)
	for strings.Contains(text, "--") {
		text = strings.ReplaceAll(text, "--", "- -")
	}
	return text
}
