package gms

import (
	"slices"
	"strings"
	"testing"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

func TestServiceConfigurationsArePolicy(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.Strict = true })
	for _, svc := range service.All {
		var observed []int
		f.SubscribeServiceConfig(func(tx *store.Tx, changed service.ID) {
			observed = append(observed, len(f.ServiceConfig(tx, changed).Aliases))
		})
		current := func() (c *policy.ServiceConfig) {
			f.config.Store.View(func(r store.Reader) { c = f.ServiceConfig(r, svc) })
			return c
		}
		uri, mediaType := document.ServiceSpec{}.Path(svc), document.ServiceConfigUsage(svc).MIME
		chief := current().Aliases[ident.URI(id("chief"))]
		if chief.MaxActivations != 1 || !chief.AllowTakeover || len(chief.Users) != 3 {
			t.Errorf("%s: the demo has %+v", svc, chief)
		}
		demo := f.admin.Get(uri).Body
		f.admin.Delete(uri).Want(200)
		if c := current(); len(c.Aliases) > 0 || c.EmergencyPriority != "mcpttp.15" ||
			c.PerilPriority != "mcpttp.10" || c.NormalPriority != "mcpttp.0" {
			t.Errorf("%s: the default is %+v", svc, c)
		}
		f.admin.Put(uri, mediaType, strings.Replace(f.admin.Get(uri).Body, ">15<", ">14<", 1)).Want(200)
		f.admin.Put(uri, mediaType, strings.Replace(demo, "activations>1<", "activations>0<", 1)).
			Conflict("schema-validation-error", "max-simultaneous-activations")
		f.admin.Put(uri, mediaType, strings.Replace(demo, "-user-list", "-users", 2)).
			Conflict("schema-validation-error", svc.String()+"-user-list")
		f.admin.Put(uri, mediaType, strings.Replace(demo, id("chief"), "chief", 1)).
			Conflict("constraint-failure", document.PhraseURISyntax)
		inFolder := strings.Replace(uri, "global/", "global/brigade/", 1)
		edited := strings.Replace(f.admin.Get(inFolder).Want(200, ">14<").Body, ">14<", ">13<", 1)
		f.admin.Put(inFolder, mediaType, edited).Want(200)
		if f.restart(); !slices.Equal(observed, []int{0, 0, 0}) || current().EmergencyPriority != "mcpttp.13" {
			t.Errorf("%s: observed %v of %+v", svc, observed, current())
		}
	}
}

func TestSuperiors(t *testing.T) {
	f := newFixture(t)
	above := document.GroupSpec{Services: service.All[:], Subordinates: []ident.Group{groupID("fire-north")}}
	for _, name := range []string{"z", "gone", "a"} {
		f.putGroup(name, above)
	}
	f.admin.Delete(byID("gone")).Want(200)
	f.config.Store.View(func(r store.Reader) {
		got := f.SuperiorsOf(r, groupID("fire-north"))
		if !slices.Equal(got, []ident.Group{groupID("a"), groupID("z")}) || f.SuperiorsOf(r, groupID("a")) != nil {
			t.Errorf("the superiors are %v", got)
		}
	})
}
