package ua

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/beevik/etree"
)

const extensionNS = "urn:mcxd:ns:ext:1.0"

// Facts is what a presence document says besides affiliations, in the words of
// testdata/flows/README.md, which are the same for every service.
type Facts []string

func (f Facts) String() string {
	if len(f) == 0 {
		return "none"
	}
	return strings.Join(slices.Sorted(slices.Values(f)), "; ")
}

func (f *Facts) add(words ...string) { *f = append(*f, strings.Join(words, " ")) }

// nameOf undoes URI.
func nameOf(uri string) string {
	if name, ok := strings.CutSuffix(uri, "@"+Domain); ok {
		return strings.TrimPrefix(name, "sip:")
	}
	return "<" + uri + ">"
}

// named returns the name in an attribute.
func named(e *etree.Element, attribute string) string {
	return nameOf(e.SelectAttrValue(attribute, ""))
}

// readAlias reads a <functionalAlias> of a tuple. It returns the alias if the
// document is a user's and shows it as activated.
func (s Service) readAlias(p *Presence, tuple string, e *etree.Element) (activated []string, err error) {
	id, status := e.SelectAttrValue("functionalAliasID", ""), e.SelectAttrValue("status", "")
	switch {
	case is(e, s.namespace("PresInfo"), "functionalAlias"):
		p.Facts.add(nameOf(tuple), "is", nameOf(id))
	case !is(e, s.namespace("PresInfoFA"), "functionalAlias") || e.Space != string(s)+"PIFA10":
		return nil, misplaced(e)
	case status == "take-over-possible":
		p.Facts.add(nameOf(id), "can be taken over")
	case e.SelectAttrValue("user", "") == tuple:
		p.Facts.add(nameOf(tuple), "is", nameOf(p.Entity))
		return nil, checkNeverExpires(e)
	case status == "activated":
		return []string{id}, checkNeverExpires(e)
	default:
		return nil, misplaced(e)
	}
	return nil, nil
}

// readGroupData reads an element that follows the tuples (TS 24.379 9.3.1).
// MCData has no standard one.
func (s Service) readGroupData(f *Facts, e *etree.Element) error {
	standard := func(local string) bool { return is(e, s.namespace("PresInfo"), local) && s != "mcdata" }
	switch {
	case standard("groupStatus"):
		f.add(e.Text(), "by", named(e, "ModifiedBy"))
	case standard("additionalData") && len(e.Child) == 0:
		if e.SelectAttrValue("groupCallOngoing", "") == "true" {
			f.add("call")
		}
	case is(e, extensionNS, "cancelled"):
		f.add("cancelled by", named(e, "by"))
	case is(e, extensionNS, "alert"):
		f.add("alert from", named(e, "user"))
	case is(e, extensionNS, "designation"):
		f.add(e.SelectAttrValue("kind", ""), named(e, "uri"))
	case is(e, extensionNS, "media") && strings.HasPrefix(e.Text(), "v=0"):
		f.add("media")
	case is(e, extensionNS, "regroup"):
		f.add(regroupWords(e)...)
	case is(e, extensionNS, "alias-binding"):
		f.add(named(e, "user"), "binds", named(e, "alias"))
	default:
		return misplaced(e)
	}
	return nil
}

func regroupWords(e *etree.Element) []string {
	words := []string{"regroup", named(e, "uri")}
	for i, constituent := range e.SelectElements("constituent") {
		if i == 0 {
			words = append(words, "of")
		}
		words = append(words, named(constituent, "uri"))
	}
	for _, pair := range [][2]string{{"like", "preconfigured-group"}, {"by", "requestor"}} {
		if e.SelectAttr(pair[1]) != nil {
			words = append(words, pair[0], named(e, pair[1]))
		}
	}
	if e.SelectAttrValue("security-lowered", "") == "true" {
		words = append(words, "lowered")
	}
	return words
}

// checkAdditionalData checks that the standard's attributes agree with our
// elements, so that no fact reaches only a client that knows the extension.
func (s Service) checkAdditionalData(root *etree.Element) (err error) {
	for attribute, path := range map[string]string{
		"groupRegroupAlias": "regroup", "groupBroadcastAlias": "designation[@kind='broadcast']",
	} {
		var standard, ours string
		if e := root.SelectElement("additionalData"); e != nil {
			standard = e.SelectAttrValue(attribute, "")
		}
		if e := root.FindElement(path); e != nil && s != "mcdata" {
			ours = e.SelectAttrValue("uri", "")
		}
		if standard != ours {
			err = errors.Join(err, fmt.Errorf("%s is %q, not %q", attribute, standard, ours))
		}
	}
	return err
}
