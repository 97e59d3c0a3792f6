package flow

import (
	"net/http"

	"mcxd/internal/conformance/httpua"
	"mcxd/internal/conformance/ua"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

var regroupSteps = []kind{
	on(`(\S+) <- MESSAGE regroup (create|remove) (\S+)(?: from (\S+))?(.*)`, (*run).expectRegroup),
	on(`(\S+) -> POST temporary (\S+) of (\S+)`, func(r *run, m []string) {
		body := httpua.RegroupCreation(r.groupID(m[1]), uris[string](list(m[2]))...)
		r.callTemporary(m[0], http.MethodPost, m[1], body, httpua.ContentType(httpua.GMOPType))
	}),
	on(`(\S+) -> PUT temporary (\S+) of (\S+)`, (*run).putUserRegroup),
	on(`(\S+) -> DELETE temporary (\S+)`, func(r *run, m []string) {
		r.callTemporary(m[0], http.MethodDelete, m[1], "")
	}),
}

var regroupForms = map[string]form{
	"MESSAGE regroup": func(r *run, d *device, a *arguments) *ua.Message {
		return d.Regroup(r.regroup(r.word(a), r.word(a), a))
	},
	"SUBSCRIBE document": func(r *run, d *device, a *arguments) *ua.Message {
		path := document.GroupAUID + "/global/byGroupID/" + uri(r.newWatch(d, a).about)
		return d.Watch("").SetParts(d.Service.Info(r.token(d, "own"), "", ""), ua.ResourceList(path)).
			Set("Event", "xcap-diff").Set("Accept", "application/xcap-diff+xml")
	},
}

// groupID returns the ID of a regroup, which the script may then use as a group.
func (r *run) groupID(name string) string {
	r.group(name)
	return uri(name)
}

func (r *run) regroup(action, name string, a *arguments) ua.Regroup {
	body := ua.Regroup{
		Action: action, ID: r.groupID(name),
		Groups: uris[string](list(a.take("groups"))), Users: uris[string](list(a.take("users"))),
	}
	if template := a.take("like"); template != "" {
		body.Template = uri(template)
	}
	return body
}

func (r *run) expectRegroup(m []string) {
	d := r.device(m[0])
	want := d.Service.RegroupXML(r.regroup(m[1], m[2], r.parse(m[4])))
	info := map[string]string{}
	if m[3] != "" {
		info["calling-user-id"] = uri(m[3])
	}
	r.expectMessage(d, info, d.Service.Type("regroup"))
	last := r.bodies[len(r.bodies)-1]
	if got, err := ua.Unindented(last.Body); err != nil || got != want {
		r.Fatalf("want %s\ngot  %s (%v)", want, got, err)
	}
}

// callTemporary makes a device's HTTP request for a temporary group. The next step checks the response.
func (r *run) callTemporary(who, method, group, body string, headers ...ua.Header) {
	d := r.device(who)
	r.begin(d)
	path := httpua.TemporaryPath(d.User, uri(group))
	d.sent.answer = r.server().Call(method, path, r.token(d, "own"), body, headers...)
}

// putUserRegroup stores a temporary group that has members (TS 23.280 10.2.3).
func (r *run) putUserRegroup(m []string) {
	spec := document.GroupSpec{ID: ident.Group(r.groupID(m[1])), Services: service.All[:]}
	for _, id := range uris[ident.User](list(m[2])) {
		spec.Members = append(spec.Members, document.MemberSpec{ID: id})
	}
	body := withChildren(spec.XML(), `<on-network-temporary xmlns="urn:3gpp:ns:mcpttGroupInfo:1.0">`+
		`<constituent-MCPTT-group-IDs/></on-network-temporary>`)
	r.callTemporary(m[0], http.MethodPut, m[1], body, httpua.ContentType(httpua.GroupType))
}
