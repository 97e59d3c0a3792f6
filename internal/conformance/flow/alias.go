package flow

import (
	"cmp"
	"slices"
	"time"

	"mcxd/internal/conformance/ua"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
)

// The admin's steps on the service configuration, and the short forms.
var aliasSteps = []kind{
	on(`alias (\S+) (.+)`, (*run).putAlias),
	on(`delete alias (\S+)`, func(r *run, m []string) {
		r.config.Aliases = slices.DeleteFunc(r.config.Aliases, func(a document.AliasSpec) bool {
			return string(a.ID) == uri(m[0])
		})
		r.putConfig()
	}),
	on(`group-time-limit (\d+) s`, func(r *run, m []string) {
		r.config.GroupTimeLimit = time.Duration(r.number(m[0])) * time.Second
		r.putConfig()
	}),
	on(`(\S+) watches its aliases`, func(r *run, m []string) {
		r.playShort("%[1]s -> SUBSCRIBE aliases own as=aliases\n%[1]s <- 200\n%[1]s <- NOTIFY aliases: nothing", m[0])
	}),
	on(`(\S+) activates (.+)`, func(r *run, m []string) {
		_, name := split(m[0])
		r.playShort("%[1]s -> PUBLISH aliases %[2]s\n%[1]s <- 200\n%[1]s <- NOTIFY aliases (p-id): %[3]s = %[2]s",
			m[0], m[1], name)
	}),
}

var aliasForms = map[string]form{
	"PUBLISH aliases": func(r *run, d *device, a *arguments) *ua.Message {
		target, aliases := *d.Client, uris[string](a.words)
		target.User, a.words, r.pid = uri(cmp.Or(a.take("for"), d.user)), nil, ua.Unique()
		return target.Activate(r.pid, lookUp(r, "answer", yesNo, cmp.Or(a.take("take-over"), "no")), aliases...)
	},
	"SUBSCRIBE aliases": watchAliases("request-type", "functional-alias-status-determination"),
	"SUBSCRIBE holders": watchAliases("req-type", "fa-user-status-determination"),
	"MESSAGE bind":      bindAlias("true", "binding-fa-uri"),
	"MESSAGE unbind":    bindAlias("false", "unbinding-fa-uri"),
}

func watchAliases(element, requestType string) form {
	return func(r *run, d *device, a *arguments) *ua.Message {
		info := map[string]string{"request-uri": uri(r.newWatch(d, a).about), element: requestType}
		return d.Watch("").SetParts(d.Service.InfoWith(info))
	}
}

func bindAlias(indicator, element string) form {
	return func(r *run, d *device, a *arguments) *ua.Message {
		info := map[string]string{
			"request-type": "fa-group-binding-req", "binding-ind": indicator, element: uri(r.word(a)),
		}
		return d.Request("MESSAGE", d.Service.InfoWith(info), ua.ResourceList(uris[string](list(a.take("groups")))...))
	}
}

func (r *run) putAlias(m []string) {
	id, a := ident.URI(uri(m[0])), r.parse(m[1])
	at := slices.IndexFunc(r.config.Aliases, func(a document.AliasSpec) bool { return a.ID == id })
	if at < 0 {
		at, r.config.Aliases = len(r.config.Aliases), append(r.config.Aliases, document.AliasSpec{ID: id})
	}
	alias := &r.config.Aliases[at]
	if users := a.take("users"); users != "" {
		alias.Users = uris[ident.User](list(users))
	}
	if limit := a.take("limit"); limit != "" {
		alias.MaxActivations = r.number(limit)
	}
	if answer := a.take("take-over"); answer != "" {
		alias.AllowTakeover = lookUp(r, "answer", yesNo, answer)
	}
	r.putConfig()
}

func (r *run) putConfig() {
	svc := r.serviceID(r.service)
	r.config.System.Domain = ua.Domain
	r.admin().Put(r.config.Path(svc), document.ServiceConfigUsage(svc).MIME, r.config.XML(svc))
}
