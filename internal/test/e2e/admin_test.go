package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/danielgtaylor/huma/v2"

	"mcxd/internal/admin/api"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

// operator runs admin commands with the credentials of a server's own folder.
type operator struct {
	*testing.T
	server *harness.Server
}

// run runs a command line and returns its output. It checks whether the command succeeds, and that it prints want.
func (o operator) run(succeeds bool, line, want string) string {
	o.Helper()
	cmd := o.server.Command(append(strings.Fields(line), "--data", o.server.Data, "--server", o.server.HTTP)...)
	cmd.Stdin = strings.NewReader("\uFEFFa-secret\r\n")
	out, err := cmd.CombinedOutput()
	if (err == nil) != succeeds || !strings.Contains(string(out), want) {
		o.Errorf("mcxd %s: %v; want %q in:\n%s", line, err, want, out)
	}
	return string(out)
}

func (o operator) write(name, content string) string {
	path := filepath.Join(o.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		o.Fatal(err)
	}
	return path
}

func TestAdminCommands(t *testing.T) {
	t.Parallel()
	o := operator{t, harness.Start(t, quietDemo)}
	o.server.NewAgent(harness.UDP).NewClient("mcptt", "bob", "1").LogOn()
	o.run(true, "user create dave --name <D&\u202e> --join fire-north --n2 3", `<D&\u202e>`)
	o.run(true, "user change dave --rights regroup --json", "[\n    \"regroup\"\n  ]")
	o.run(false, "user change dave --n2 none --if-match old", "has changed")
	o.run(true, "user password dave", "password set")
	dave := o.server.NewAgent(harness.UDP).NewClient("mcptt", "dave", "1")
	dave.Password = "a-secret"
	dave.Do(dave.Register(""), 200)
	o.run(true, "user affiliate bob fire-north", "CONTACT")
	o.run(true, "group show fire-north --json", `"affiliated": 1`)
	before := o.run(true, "group source fire-south", "<group")
	o.run(true, "group change fire-south --add dave --max-members 9 --permitted-area 48.1,11.5,5000", "5000 m round")
	o.run(false, "user affiliate bob fire-south", "no position")
	o.run(true, "group change fire-south --remove dave --max-members 0 --permitted-area none", "Fire South")
	o.run(true, "group source fire-south", before)
	for flags, kind := range map[string]string{"": "temporary-group", "--template template": "preconfigured"} {
		o.run(true, "regroup create both fire-north fire-south "+flags, kind)
		o.checkDescription()
		o.run(false, "group change both --priority 99", "regroup")
		o.run(true, "regroup teardown both", "torn down")
	}
	o.run(false, "regroup delete fire-north", "no regroup")
	o.run(true, "regroup create squad --template template --users bob,dave", "regroup of users")
	o.run(false, "group delete squad", "can only be torn down")
	o.run(true, "regroup delete squad", "torn down")
	o.run(false, "user deaffiliate bob fire-nort", "no group")
	o.run(true, "user deaffiliate bob fire-north --json", `"affiliations": []`)
	o.run(false, "group change fire-north --remove dav", "no user or member")

	roster := filepath.Join(testenv.Root(), "testdata", "rosters", "roster.csv")
	needInOrder(t, o.run(true, "import --dry-run "+roster, "3 created"), "New", "sip:rescue@")
	o.run(false, "import "+o.write("bad.csv", "user,name,groups\ndana,Dana,a\nfire-north,X,a\n"), "bad.csv:3: error:")
	o.run(false, "user show dana", "no user")
	o.run(true, "import "+roster, "6 of 6")
	o.run(true, "import "+roster, "0 changed, 3 unchanged\nGroups  0 created, 0 changed, 3 unchanged")

	export := filepath.Join(t.TempDir(), "export")
	o.run(true, "export "+export, "secret")
	o.run(true, "user delete dana", "deleted")
	o.run(false, "restore "+export, "--force")
	o.run(true, "restore --force "+export, "Users: 7")
	o.run(true, "user list --filter MÜLL", "sip:dana@")
}

// checkDescription validates real responses against the schemas in the OpenAPI description.
func (o operator) checkDescription() {
	spec := api.New(api.Config{}).Huma().OpenAPI()
	for route, path := range map[string]string{
		"/system": "/system", "/users": "/users?limit=2", "/groups": "/groups", "/devices": "/devices",
		"/regroups": "/regroups", "/partners": "/partners",
		"/users/{id}": "/users/bob", "/groups/{id}/members": "/groups/both/members",
		"/groups/{id}/source":       "/groups/fire-north/source",
		"/groups/{id}/dynamic-data": "/groups/" + harness.URI("fire-north") + "/dynamic-data",
	} {
		var (
			body   map[string]any
			result huma.ValidateResult
		)
		reply := o.server.Call("GET", "/api/v1"+path, o.server.AdminToken(), "")
		err := json.Unmarshal([]byte(reply.Body), &body)
		schema := spec.Paths[route].Get.Responses["200"].Content["application/json"].Schema
		huma.Validate(spec.Components.Schemas, schema, huma.NewPathBuffer(nil, 0),
			huma.ModeReadFromServer, body, &result)
		if err != nil || len(result.Errors) > 0 ||
			o.server.Call("GET", "/api/v1"+path, o.server.Token(harness.URI("alice")), "").Status() != 403 {
			o.Errorf("%s is open to users, or not as described: %v %v\n%s", path, err, result.Errors, reply.Body)
		}
	}
}

func TestValidateAgreesWithTheServer(t *testing.T) {
	t.Parallel()
	o := operator{t, harness.Start(t, quietDemo)}
	foreign := o.server.Command("validate", "--domain", "other.example",
		filepath.Join(testenv.Root(), "testdata", "documents", "regroup.xml"))
	out, err := foreign.CombinedOutput()
	if err == nil || !strings.Contains(string(out), "not in this system's domain") {
		t.Errorf("a regroup in another domain got %v: %s", err, out)
	}
	for file, to := range map[string][3]string{
		"regroup.xml": {
			"POST", "org.openmobilealliance.groups/users/sip:alice@mcx.example/r.xml", "application/vnd.3gpp.GMOP+xml",
		},
		"group.xml": {
			"PUT", "org.openmobilealliance.groups/users/sip:alice@mcx.example/g.xml",
			"application/vnd.oma.poc.groups+xml",
		},
		"mcptt-user-profile.xml": {
			"PUT", "org.3gpp.mcptt.user-profile/users/sip:dave@mcx.example/p.xml",
			"application/vnd.3gpp.mcptt-user-profile+xml",
		},
	} {
		sample, err := os.ReadFile(filepath.Join(testenv.Root(), "testdata", "documents", file))
		if err != nil {
			t.Fatal(err)
		}
		for i, edit := range [][2]string{{"</", "</x"}, {`="sip:`, `="bad:`}, {"Name>", "Nam>"}, {"", ""}} {
			source := strings.ReplaceAll(string(sample), edit[0], edit[1])
			if i < 3 && source == string(sample) {
				continue
			}
			report := filepath.Join(t.TempDir(), "report.xml")
			out, err := o.server.Command("validate", "--junit", report, o.write(file, source)).CombinedOutput()
			junit, _ := os.ReadFile(report)
			reply := o.server.Call(to[0], "/xcap-root/"+to[1], o.server.AdminToken(), source,
				harness.Header{Name: "Content-Type", Value: to[2]})
			if valid := i == 3; (err == nil) != valid || (reply.Status() < 300) != valid ||
				strings.Contains(string(junit), "<failure") == valid {
				t.Errorf("%s with %q: the server says %s, and validate %v: %s%s", file, edit, reply, err, out, junit)
			}
		}
	}
}
