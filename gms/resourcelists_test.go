package gms

import (
	"slices"
	"strings"
	"testing"

	"mcxd/internal/test/xcaptest"
	"mcxd/xcap"
)

const (
	listsPath = "resource-lists/users/sip:bob@mcx.example/index"
	listsType = xcap.ResourceListsType
)

func lists(content string) string {
	return `<resource-lists xmlns="` + xcap.ResourceListsNS + `">` + content + "</resource-lists>"
}

func TestResourceLists(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.MaxDocument = 10_000 })
	bob := f.as("bob")
	bob.Put(listsPath, listsType, lists(`<list name="a"><list/><list/></list>`)).Want(201)
	bob.Put(xcaptest.Node(listsPath, `resource-lists/list[@name="a"]/entry`), el, entry("mia")).Want(201)
	f.as("alice").Get(listsPath).Want(403)
	f.as("mcptt").Get(listsPath).Want(200, entry("mia"))
	f.as("mcptt").Delete(listsPath).Want(403)

	const global = "resource-lists/global/index"
	bob.Put(global, listsType, lists("")).Want(403)
	f.admin.Put(global, listsType, lists("")).Want(201)
	bob.Get(global).Is(lists(""))

	f.as("mia").Put("resource-lists/users/"+id("mia")+"/index", listsType, lists("")).Want(201)
	got := sels(t, f.watch("bob", "", "resource-lists/", "resource-lists/users/").Next(true))
	if !slices.Equal(got, []string{global, listsPath, listsPath}) {
		t.Errorf("Bob is notified of %q", got)
	}

	put := func(content string) xcaptest.Response { return bob.Put(listsPath, listsType, lists(content)) }
	put(`<list name="a"/><list name="a"/>`).Conflict("uniqueness-failure", `field="resource-lists/list%5B2%5D/@name"`)
	put("<list>"+entry("mia")+"<list>"+entry("mia")+entry("mia")+"</list></list>").
		Conflict("uniqueness-failure", `field="resource-lists/list%5B1%5D/list%5B1%5D/entry%5B2%5D/@uri"`)
	put(`<list><entry-ref ref="/a"/></list>`).Conflict("constraint-failure", "relative")
	put(`<list><external anchor="a/b"/></list>`).Conflict("constraint-failure", "absolute")
	put(entry("mia")).Conflict("schema-validation-error")
	bob.Put(listsPath+"/below", listsType, lists("")).Conflict("no-parent")

	large := `<list><entry-ref ref="a/b"/><external anchor="https://a/b"/></list>` + strings.Repeat(" ", 6000)
	put(large).Want(200)
	put(large).Want(200)
	bob.Put(listsPath+"2", listsType, lists(large)).Conflict("constraint-failure", "delete some")
	bob.Get(listsPath + "2").Want(404)
}
