package e2e

import (
	"flag"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"mcxd/internal/auth/token"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

var screenshots = flag.String("screenshots", "", "a `folder` for pictures of the console")

const hostile = `<img src=x onerror=alert(1)>"'&amp;</td><script>alert(2)</script>`

// consoleSession is an admin's browser session at the console of a demo system.
type consoleSession struct {
	*harness.Browser
	t               *testing.T
	server, partner *harness.Server
	bob, carol      *harness.Client
}

func TestConsoleInChromium(t *testing.T) {
	t.Parallel()
	v := &consoleSession{Browser: harness.StartBrowser(t), t: t}
	v.server, v.partner = harness.StartPartners(t, harness.Options{
		Demo: true, Settings: map[string]string{"location.report_interval": "0"},
	}, "")
	v.bob = v.server.NewAgent(harness.UDP).NewClient("mcptt", "bob", "phone")
	v.carol = v.server.NewAgent(harness.TCP).NewClient("mcptt", "carol", "phone")

	for _, step := range []func(){
		v.logIn, v.watchAnIncident, v.readTheTrace, v.changeAffiliations, v.editAGroup, v.regroup,
		v.readTheMap, v.checkEscaping, v.turnPages, v.openEachRole, v.loseTheLogin, v.loseTheServer,
	} {
		step()
		if errors := v.Errors(); len(errors) > 0 {
			t.Fatalf("the browser reports %q", errors)
		}
	}
}

func (v *consoleSession) open(view string) { v.Open(v.server.HTTP + "/#/" + view) }

func (v *consoleSession) screenshot(name string) {
	if *screenshots == "" {
		return
	}
	if err := os.WriteFile(filepath.Join(*screenshots, name+".png"), v.Screenshot(), 0o600); err != nil {
		v.t.Fatal(err)
	}
}

// change uses the JSON API, as another admin would.
func (v *consoleSession) change(method, path, body string) {
	v.t.Helper()
	if reply := v.server.Call(method, "/api/v1/"+path, v.server.AdminToken(), body, asJSON); reply.Status()/100 != 2 {
		v.t.Fatalf("%s %s got:\n%s", method, path, reply)
	}
}

func rowOf(name string) string { return fmt.Sprintf("tr[data-key=%q]", harness.URI(name)) }

func (v *consoleSession) enterPassword(name, password string) {
	v.Fill("#login [name=user]", name)
	v.Fill("#login [name=password]", password+harness.Enter)
}

func (v *consoleSession) pasteToken(text string) {
	v.Run(`document.querySelector('[name=token]').value = arguments[0]`, text)
	v.Click("#by-token button")
}

func (v *consoleSession) logIn() {
	v.open("refusals")
	v.Await("main, #login h2", "Log in to mcxd")
	v.pasteToken(v.server.Token(v.bob.User))
	v.Await("#login .problem", "*admin*")
	v.enterPassword("alice", "wrong")
	v.Await("#login .problem", "The name or the password is wrong")
	v.screenshot("login")
	v.enterPassword("alice", "alice-demo")
	v.Await("main tbody", "*alice*console-login*")
	v.Press("body", "4")
	v.Await("main", "*There is nothing to draw*")
	v.screenshot("empty")
}

func (v *consoleSession) watchAnIncident() {
	v.Press("body", "1")
	v.Await(rowOf("fire-north"), "Fire North*Group 3 Nobody Quiet")
	north := harness.URI("fire-north")
	v.server.Call("GET", "/xcap-root/org.openmobilealliance.groups/global/byGroupID/"+north,
		v.server.Token(v.carol.User), "")
	v.carol.LogOn()
	v.carol.Do(v.carol.Affiliate("1", north, harness.URI("police")), 200)
	v.bob.LogOn()
	v.bob.Do(v.bob.Watch(north), 403)
	call := v.bob.NewCall()
	info := map[string]string{
		"request-uri": north, "client-id": v.bob.ID, "emergency-ind": "true", "alert-ind": "false",
	}
	invite := call.Invite(call.Describe(true), v.bob.Service.InfoWith(info))
	call.Acknowledge(invite, v.bob.Do(invite, 200))
	v.Await(rowOf("fire-north"), "*MCPTT 2 Emergency*In a call")
	v.screenshot("groups")

	v.Click(rowOf("fire-north") + " a")
	v.Await("tr[data-key=mcptt]", "*2 Ongoing Emergency*bob*")
	v.Await(rowOf("carol"), "Carol*MCPTT De-affiliate")
	v.screenshot("group")
	v.open("users")
	v.Await(rowOf("bob"), "Bob*1 device fire-north")
	v.screenshot("users")
	v.open("partners")
	v.Await("main tbody", harness.PartnerDomain+" Partner system*Up*")
	v.screenshot("partners")
	v.open("refusals")
	v.Await("main tbody", "*bob fire-north SUBSCRIBE 403*carol police*group-unknown*")
	v.screenshot("refusals")
}

func (v *consoleSession) readTheTrace() {
	v.open("trace")
	v.Await(".lanes b", "*bob*mcxd*")
	v.Click(`.rung[title="REGISTER, from bob"]`)
	v.Await(".message pre", "REGISTER sip:mcx.example SIP/2.0*<mcpttString>*")
	if text := v.Text(".message pre"); strings.Contains(text, "eyJ") || !strings.Contains(text, "<mcpttString>****") {
		v.t.Errorf("the token is not masked in %s", text)
	}
	v.screenshot("trace")
	v.Press(".rung[aria-pressed=true]", harness.Down)
	v.Await(".message pre", "SIP/2.0 200 OK*")

	v.Fill("[name=group]", "police")
	v.Await(".rung .arrow", "PUBLISH presence 200 OK")
	v.Click("#download")
	file := filepath.Join(v.Downloads, "mcxd.pcapng")
	harness.Eventually(func() bool { info, err := os.Stat(file); return err == nil && info.Size() > 0 })
	// Wireshark assigns some ephemeral ports to other protocols, so it must try the SIP heuristic first.
	out, err := exec.Command(testenv.Program(v.t, "tshark"), "-n", "-r", file, "-o", "tcp.try_heuristic_first:TRUE",
		"-T", "fields", "-e", "sip.CSeq.method", "-e", "sip.Status-Code").Output()
	if string(out) != "PUBLISH\t\nPUBLISH\t200\n" {
		v.t.Errorf("tshark read %q: %v", out, err)
	}
}

func (v *consoleSession) changeAffiliations() {
	v.open("groups/fire-south")
	v.Click(rowOf("alice") + " button")
	v.Await("#toast .bad", "*alice*")
	v.Click(rowOf("carol") + " button")
	v.server.AwaitAffiliated("mcptt", harness.URI("fire-south"), harness.State{v.carol.User: {v.carol.ID}})
	v.Click(rowOf("carol") + " a")
	v.Click(fmt.Sprintf(".affiliation[data-key=%q] button", harness.URI("fire-south")))
	v.server.AwaitAffiliated("mcptt", harness.URI("fire-south"), harness.State{})
	v.Click("#affiliate")
	v.Fill("dialog [name=group]", "fire-south"+harness.Enter)
	v.Await(".affiliation a", "fire-north fire-south")
	v.screenshot("user")
}

func (v *consoleSession) editAGroup() {
	replace := func(old, with string) (line string) {
		return v.Run(`const area = document.querySelector('textarea'), at = area.value.indexOf(arguments[0]);
			area.setRangeText(arguments[1], at, at + arguments[0].length);
			return String(area.value.slice(0, at).split('\n').length)`, old, with)
	}
	v.open("groups/fire-south")
	v.Click("#edit")
	v.Await(".numbers", "1 2 3 *")
	replace("Fire South", "Fire and Rescue")
	line := replace("<list>", "<list><stray/>")
	v.Click("#save")
	v.Await(".findings", "Nothing was saved. Line "+line+" *stray*")

	v.change("PATCH", "groups/fire-south", `{"name":"Theirs"}`)
	v.Await(".conflict", "Someone else has changed*")
	v.screenshot("editor")
	replace("<stray/>", "")
	v.Press("textarea", harness.Control+"s")
	v.Await(".findings", "Nothing was saved.")
	v.Press("textarea", harness.Escape)
	v.Await("dialog h2", "*Discard your changes?")
	v.Click("dialog:not(.editor) button[type=button]")
	v.Await("h1", "Theirs")
	v.Click("#mine")
	v.Await("h1, dialog", "Fire and Rescue")
}

func (v *consoleSession) regroup() {
	v.change("POST", "groups", `{"id":"medics","name":"Medics","add_members":[{"user":"bob"}]}`)
	for _, kind := range []struct{ option, shown string }{{"1", "Temporary group"}, {"2", "Regroup"}} {
		v.open("groups")
		v.Click("#regroup")
		v.Click(`dialog [value^="sip:medics"]`)
		v.Click("dialog [name=template] :nth-child(" + kind.option + ")")
		v.Fill("dialog [name=others]", "nowhere")
		v.Fill("dialog [name=id]", "incident"+harness.Enter)
		v.Await("dialog .problem", "*nowhere*")
		v.screenshot("regroup")
		v.Fill("dialog [name=others]", "fire-south"+harness.Enter)
		v.Await(".facts", "*sip:incident@mcx.example Kind "+kind.shown+" *Constituents*fire-south*")
		v.screenshot("regrouped")
		v.Click("#tear-down")
		v.Click("dialog .danger")
		v.Await("h1, dialog", "Groups")
		v.Await(rowOf("medics")+","+rowOf("incident"), "Medics*Quiet")
	}
}

func (v *consoleSession) readTheMap() {
	// At 60° north a degree of longitude is half one of latitude, so each device is 1112 m from the centre.
	v.change("PATCH", "groups/medics", `{"permitted_area":[{"arc":{"center":{"lat":60,"lon":10},"radius_m":2000}}],
		"mandatory_area":[{"polygon":[{"lat":59.98,"lon":9.94},{"lat":60.025,"lon":9.96},
			{"lat":60.02,"lon":10.07},{"lat":59.975,"lon":10.05}],
			"holes":[{"arc":{"center":{"lat":59.99,"lon":10.035},"radius_m":600,
			"offset_deg":0,"included_deg":270}}]}]}`)
	v.bob.Do(v.bob.Request("MESSAGE", v.bob.Service.Report(60.01, 10)), 200)
	v.carol.Do(v.carol.Request("MESSAGE", v.carol.Service.Report(60, 10.02)), 200)
	v.open("map")
	v.Await(".device text", "bob carol")
	v.screenshot("map")
	measured := strings.Fields(v.Run(`const box = selector => document.querySelector(selector).getBBox();
		const [length, unit] = document.querySelector('.scale text').textContent.split(' ');
		const metres = length * {m: 1, km: 1000}[unit] / box('.scale path').width;
		const circle = box('.permitted polygon'), bob = box('.device circle'), carol = box('.device + .device circle');
		return [circle.width, circle.height, carol.x - bob.x, carol.y - bob.y]
			.map(pixels => pixels * metres).join(' ')`))
	for i, want := range []float64{4000, 4000, 1112, 1112} {
		if got, _ := strconv.ParseFloat(measured[i], 64); math.Abs(got/want-1) > 0.01 {
			v.t.Errorf("by the scale bar, length %d is %s m, want %v", i, measured[i], want)
		}
	}
}

func (v *consoleSession) checkEscaping() {
	name := fmt.Sprintf(`{"name":%q}`, hostile)
	v.change("PATCH", "groups/medics", name)
	v.change("PATCH", "users/bob", name)
	v.bob.Do(v.bob.Request("PUBLISH").Set("Event", "<script>alert(3)</script>").Set("Subject", hostile), 489)
	shows := func(selector, text string) {
		v.Await(selector, "*"+text+"*")
		if made := v.Run(`return document.querySelector('body script, img[src=x]')?.outerHTML`); made != "" {
			v.t.Errorf("text became %s", made)
		}
	}
	for _, view := range []string{"users", "users/bob", "groups/medics", "map", "groups"} {
		v.open(view)
		shows("main, .area text", hostile)
	}
	v.screenshot("hostile")
	v.Click("#regroup")
	shows("dialog", hostile)
	v.Press("dialog [name=id]", harness.Escape)
	v.open("refusals")
	shows("main", "<script>alert(3)")
	v.open("trace")
	v.Click(`.rung[title^="PUBLISH <script>"]`)
	shows(".message", hostile)
}

func (v *consoleSession) turnPages() {
	var users []string
	for i := range 52 {
		users = append(users, fmt.Sprintf(`{"id":"user%02d","services":["mcptt"]}`, i))
	}
	v.change("POST", "batch", `{"users":[`+strings.Join(users, ",")+`]}`)
	v.open("users")
	v.Click(".pager button:last-child")
	v.Await("tbody .titled a", "user47 user48 user49 user50 user51")
	v.Press("body", "/")
	v.Press(":focus", "R0")
	v.Await("tbody .titled a", "user00 * user09")
}

func (v *consoleSession) openEachRole() {
	s := harness.Start(v.t, harness.Options{
		Demo: true, Split: true, Settings: map[string]string{"location.report_interval": "0"},
	})
	bob := s.NewAgent(harness.UDP).NewClient("mcptt", "bob", "phone")
	bob.LogOn()
	bob.Do(bob.Affiliate("1", harness.URI("fire-north")), 200)
	bob.Do(bob.Request("MESSAGE", bob.Service.Report(60, 10)), 200)

	v.Open(s.HTTP + "/")
	v.enterPassword("alice", "alice-demo")
	v.Await(rowOf("fire-north"), "Fire North*MCPTT 1 Quiet")
	v.screenshot("server")
	v.Click("#regroup")
	v.Await("dialog [name=template]", "The server, from *")
	v.Press("dialog [name=id]", harness.Escape)
	v.Press("body", "4")
	v.Await(".device text", "bob")

	v.Open(s.GMS.HTTP + "/#/users/bob")
	v.enterPassword("alice", "alice-demo")
	v.Await("main", "*Devices This node is only the GMS*")
	v.Open(s.GMS.HTTP + "/#/groups/fire-north")
	v.Await(rowOf("bob"), "Bob* MCPTT")
	v.screenshot("gms")
}

func (v *consoleSession) loseTheLogin() {
	v.open("groups/fire-south")
	v.Click("#edit")
	v.Press("textarea", "<!-- unsaved -->")
	v.Run(`sessionStorage.setItem('mcxd-token', arguments[0])`,
		harness.Sign(v.t, v.server.Data, token.Grant{User: "sip:a@x", Admin: true, Lifetime: -time.Hour}))
	v.Await("#login .problem", "Your login has ended*")
	v.pasteToken(v.server.AdminToken())
	v.Await("#system, #login", "operator · mcx.example")
	if !strings.Contains(v.Run(`return document.querySelector('textarea').value`), "<!-- unsaved -->") {
		v.t.Error("the edit is lost")
	}
	v.Click("#close")
	v.Click("dialog .danger")
}

func (v *consoleSession) loseTheServer() {
	v.server.Kill()
	v.open("trace")
	v.Await("#link, #offline", "Disconnected The server does not answer*")
	v.screenshot("disconnected")
	v.server.Set("trace.enabled", "false")
	v.server.Restart()
	v.Await("#link, #offline, .ladder", "Live The trace is off: set trace.enabled*")
	v.Click("#logout")
	v.Await("main, #login h2", "Log in to mcxd")
}
