package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/admin"
	"mcxd/internal/mc/ident"
	"mcxd/internal/test/harness"
)

func TestAdminDeletedUserLeavesNothingToInherit(t *testing.T) {
	t.Parallel()
	o := operator{t, harness.Start(t, quietDemo)}
	o.run(true, "group create alone --dispatchers carol", "sip:carol@")
	o.run(true, "group create shared --add carol --dispatchers alice,carol", "sip:carol@")
	o.run(true, "user delete carol", "deleted")
	for group, kept := range map[string]string{"alone": "is-list-member", "shared": "sip:alice@"} {
		if source := o.run(true, "group source "+group, kept); strings.Contains(source, "carol") {
			t.Errorf("carol is still in:\n%s", source)
		}
	}

	o.run(true, "group change shared --dispatchers none --json", `"dispatchers": []`)

	erin, owned := o.server.Token(harness.URI("erin")), groupWithUsers("hers", "erin", "bob")
	o.run(true, "user create erin --grant create-groups", "erin")
	home := "/xcap-root/" + owned.Path(ident.User(harness.URI("erin")))
	needResponse(t, o.server.Call("PUT", home, erin, owned.XML(),
		harness.Header{Name: "Content-Type", Value: harness.GroupType}), 201)
	o.run(true, "user delete erin", "deleted")
	o.run(true, "user create erin --grant create-groups", "erin")
	needResponse(t, o.server.Call("DELETE", home, erin, ""), 404)
	needResponse(t, o.server.Call("DELETE", "/xcap-root/"+groupsByID+harness.URI("hers"), erin, ""), 403)
	o.run(true, "group change hers --add alice", "hers")
}

func TestAdminSeesAMemberWithAnIDForEachService(t *testing.T) {
	t.Parallel()
	o := operator{t, harness.Start(t, quietDemo)}
	entry := `<entry uri="` + harness.URI("bob") + `">`
	o.server.Put(harness.GroupPath(ident.Group(harness.URI("crew"))), harness.GroupType,
		strings.Replace(groupWithUsers("crew", "bob").XML(),
			`mcvideo-mcvideo-id uri="`+harness.URI("bob"), `mcvideo-mcvideo-id uri="`+harness.URI("camera"), 1))
	o.run(true, "user create camera --services mcvideo", "camera")
	o.server.NewAgent(harness.UDP).NewClient("mcvideo", "camera", "1").LogOn()
	o.run(true, "user affiliate camera crew --service mcvideo", "crew")
	o.run(true, "group members crew", "mcvideo")
	o.run(true, "user delete camera", "deleted")
	if source := o.run(true, "group source crew", entry); strings.Contains(source, "camera") {
		t.Errorf("the camera is still in:\n%s", source)
	}
}

func TestAdminListsArePaged(t *testing.T) {
	t.Parallel()
	o := operator{t, harness.Start(t, harness.Options{Demo: true, Split: true})}
	loggedOnAt(o.server, harness.UDP, "bob")
	gms := o.server.GMS
	o.server.GMS = nil // so that requests go to the server itself
	defer func() { o.server.GMS = gms }()
	o.run(true, "group list --filter north", "Fire North")
	for path, at := range map[string]*harness.Server{
		"/users": gms, "/groups": gms, "/groups/fire-north/members": gms, "/copies": o.server,
	} {
		var (
			page admin.Page[struct{ ID, User, Document string }]
			ids  []string
		)
		for more := true; more; more = page.Next != "" {
			url := fmt.Sprintf("/api/v1%s?limit=2&cursor=%s", path, page.Next)
			reply := at.Call(http.MethodGet, url, gms.AdminToken(), "")
			page.Next = ""
			err := json.Unmarshal([]byte(reply.Body), &page)
			if err != nil || reply.Status() != http.StatusOK || len(page.Items) > 2 {
				t.Fatalf("%s got:\n%s", path, reply)
			}
			for _, item := range page.Items {
				ids = append(ids, item.ID+item.User+item.Document)
			}
		}
		if slices.Sort(ids); page.Total < 3 || len(slices.Compact(slices.Clone(ids))) != len(ids) ||
			path != "/copies" && len(ids) != page.Total {
			t.Errorf("%s has %d items, and its pages %v", path, page.Total, ids)
		}
	}
}

func TestAdminRestore(t *testing.T) {
	t.Parallel()
	o := operator{t, harness.Start(t, quietDemo)}
	bob := loggedOnAt(o.server, harness.UDP, "bob")
	own := bob.Subscribe(bob.Watch(bob.User))
	o.run(true, "user affiliate bob fire-north", "")
	awaitState(own, harness.State{bob.ID: {fireNorth}})
	export := o.run(true, "export -", "mcxd export")
	o.run(true, "user affiliate bob fire-south", "")
	awaitState(own, harness.State{bob.ID: {fireNorth, fireSouth}})
	for want, file := range map[string]string{
		"damaged":              export[:len(export)-1],
		"upgrade mcxd":         strings.Replace(export, ", format ", ", format 9", 1),
		"not a file that mcxd": "user,name\n",
		"--domain":             strings.Replace(export, harness.Domain, "b.example", 1),
		"role mcserver":        strings.Replace(export, "role all", "role mcserver", 1),
	} {
		o.run(false, "restore --force "+o.write("bad", file), want)
	}
	o.run(true, "restore --force "+o.write("good", export), "Restored")
	awaitState(own, harness.State{bob.ID: {fireNorth}})
}

func TestAdminOfAPartnerSystem(t *testing.T) {
	t.Parallel()
	home, partner := harness.StartPartners(t, quietDemo, "")
	o, bare := operator{t, partner}, t.TempDir()
	ask := func(args ...string) string { // runs with no settings file
		cmd := partner.Command(append(args, "--server", partner.HTTP, "--domain", "unknown.example")...)
		out, _ := cmd.CombinedOutput()
		return string(out)
	}
	out := ask("user", "list", "--data", bare)
	if created, _ := os.ReadDir(bare); !strings.Contains(out, "not the data folder") || len(created) > 0 {
		t.Errorf("a wrong folder got %v, and:\n%s", created, out)
	}
	ask("regroup", "create", "both", "fire-north", "fire-south", "--data", partner.Data)
	marked := o.run(true, "group source fire-north", `requestor="sip:admin@`+partner.Domain)

	formed := o.run(true, "group source both", "constituent")
	validate := partner.Command("validate", "--strict", o.write("a.xml", marked), o.write("b.xml", formed))
	if out, err := validate.CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
	foreign := o.write("c.xml", marked)
	printed, _ := partner.Command("validate", "--domain", home.Domain, foreign).CombinedOutput()
	if !strings.Contains(string(printed), filepath.Base(foreign)+":2: error") {
		t.Errorf("one of another domain got: %s", printed)
	}

	joint, other := "sip:joint@"+home.Domain, "sip:other@"+home.Domain
	o.run(true, "user create dave --join "+joint, joint)
	o.run(true, "user change dave --join "+other+","+joint, joint+", "+other)
	out = o.run(true, "user change dave --leave "+joint+","+other+" --join fire-north", "fire-north")
	if strings.Contains(out, home.Domain) {
		t.Errorf("dave has not left:\n%s", out)
	}
	o.run(true, "user change dave --join "+joint, joint)
	o.run(false, "user change dave --join sip:joint@unknown.example", "no group")
}
