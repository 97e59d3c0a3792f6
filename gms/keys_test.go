package gms

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	"mcxd/internal/mc/document"
	"mcxd/internal/test/testenv"
	"mcxd/internal/test/xcaptest"
	"mcxd/xcap"
)

const keysPath = keysAUID + "/global/byGroupID/sip:fire-north@mcx.example"

func keysXML(payloads ...string) string {
	return `<group xmlns="` + document.ListServiceNS + `" xmlns:k="` + keysNS +
		`"><list-service uri="` + id("fire-north") + `">` +
		"<list>" + entry("carol") + "</list><k:GKTPs><k:GMK-GKTPs>" +
		strings.Join(payloads, "") + "</k:GMK-GKTPs></k:GKTPs></list-service></group>"
}

func payload(name, hexText string) string {
	return `<k:GKTP id="` + name + `">` + hexText + "</k:GKTP>"
}

// mikeyTo writes the start of an I_MESSAGE: HDR, T, RAND, IDRi and IDRr.
func mikeyTo(user string) string {
	idr := func(next, role int, uri string) string {
		return fmt.Sprintf("%02x%02x01%04x%s", next, role, len(uri), hex.EncodeToString([]byte(uri)))
	}
	return "011a0501" + "0a0b0c0d" + "0001" + "0b00" + "0102030405060708" + "0e02abcd" +
		idr(14, 1, id("kms")) + idr(26, 2, user)
}

func TestEachMemberGetsOnlyItsOwnKeys(t *testing.T) {
	f := newFixture(t)
	uri := xcaptest.Node(keysPath, "group/list-service/mgktp:GKTPs?xmlns(mgktp="+keysNS+")")
	bob, eve := f.watch("bob", xcap.NoPatching, uri), f.watch("eve", xcap.NoPatching, uri, keysPath)
	if got := sels(t, bob.Next(true)); len(got) > 0 {
		t.Errorf("before there are keys, Bob is notified of %q", got)
	}
	bobs, alices := payload(id("bob"), "B0B0"), payload("1", mikeyTo(id("alice")))
	body := keysXML(alices, bobs, payload(id("eve"), "EEEE"), payload("2", "FFFF"))
	for _, name := range []string{"alice", "bob", "mcptt"} {
		f.as(name).Put(keysPath, groupType, body).Want(403)
	}
	kms := f.as("kms")
	kms.Put(keysAUID+"/global/byGroupID/"+id("other"), groupType, body).Conflict("constraint-failure")
	kms.Put(keysAUID+"/users/"+id("kms")+"/keys", groupType, body).Conflict("no-parent")
	kms.Put(keysPath, groupType, keysXML(payload("1", "not hex"))).Conflict("schema-validation-error")
	warning := kms.Put(keysPath, groupType, body).Want(201).Header.Get("Warning")
	if !strings.Contains(warning, "(1 in all)") {
		t.Errorf("a key for nobody gave the warning %q", warning)
	}
	kms.Get(keysPath).Is(body)
	kms.Get(byID("fire-north")).Want(403)
	f.as("eve").Get(keysPath).Want(403)
	f.as("alice").Get(uri).
		Is("<k:GKTPs>\n      <k:GMK-GKTPs>\n        " + alices + "\n      </k:GMK-GKTPs>\n    </k:GKTPs>")
	if got := f.as("bob").Get(keysPath).Want(200, bobs).Body; strings.Contains(got, "carol") {
		t.Errorf("Bob gets\n%s", got)
	}
	first := bob.Next(false)
	if !strings.Contains(first, bobs) || strings.Count(first, "<k:GKTP ") != 1 {
		t.Errorf("Bob is sent\n%s", first)
	}
	kms.Put(keysPath, groupType, keysXML(bobs, payload(id("carol"), "CCCC"))).Want(200)
	if got := bob.Next(false) + eve.Next(false); got != "" {
		t.Errorf("another's key gave\n%s", got)
	}
	f.admin.Delete(xcaptest.Node(byID("fire-north"), entrySel("bob"))).Want(200)
	if got := bob.Next(false); !strings.Contains(got, `exists="false"`) {
		t.Errorf("on leaving the group Bob is sent\n%s", got)
	}
	f.admin.Delete(byID("fire-north")).Want(200)
	kms.Get(keysPath).Want(404)
	testenv.Validate(t, "xcap/xcap-diff.xsd", []byte(first))
}
