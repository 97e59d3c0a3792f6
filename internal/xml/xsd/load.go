package xsd

import (
	"fmt"
	"io/fs"
	"path"
	"strings"

	"mcxd/internal/xml/xmltree"
)

// Load compiles every *.xsd at the top of fsys, and the files that they include.
// Imports are resolved among those by namespace, whatever location they name.
func Load(fsys fs.FS) (*Set, error) {
	paths, err := fs.Glob(fsys, "*.xsd")
	if err != nil {
		return nil, err
	}
	c := &compiler{
		fsys: fsys,
		set: &Set{
			globals:    map[string][]*element{},
			attributes: map[xmltree.Name]*attribute{},
			builtins:   builtinTypes(),
			namespaces: map[string]bool{},
		},
		read:     map[[2]string]bool{},
		named:    map[symbol]node{},
		open:     map[node]bool{},
		elements: map[node]*element{},
		complex:  map[node]*complexType{},
	}
	for _, name := range paths {
		c.readFile(name, "")
	}
	c.compile()
	if c.err != nil {
		return nil, c.err
	}
	return c.set, nil
}

// symbol is the key of a top-level definition.
type symbol struct {
	kind string
	name xmltree.Name
}

// compiler records its first error and continues with placeholder values, so that its methods need not return errors.
type compiler struct {
	fsys fs.FS
	set  *Set
	err  error

	read     map[[2]string]bool // path and namespace
	named    map[symbol]node
	order    []node        // the values of named, as they were read
	open     map[node]bool // definitions being compiled
	elements map[node]*element
	complex  map[node]*complexType
	untyped  []node // elements whose types are yet to be compiled
}

func (c *compiler) fail(n node, format string, args ...any) {
	c.keep(fmt.Errorf("%s: line %d: <%s>: %s", n.file.path, n.file.doc.Line(n.Start), n.kind(),
		fmt.Sprintf(format, args...)))
}

func (c *compiler) keep(err error) {
	if c.err == nil {
		c.err = err
	}
}

// readFile reads a file on its own, or into the namespace of one that includes it.
func (c *compiler) readFile(name, includer string) {
	source, err := fs.ReadFile(c.fsys, name)
	if err != nil {
		c.keep(err)
		return
	}
	doc, err := xmltree.Parse(string(source))
	if err != nil {
		c.keep(fmt.Errorf("%s: %w", name, err))
		return
	}
	root := node{doc.Root, &file{name, doc, includer}}
	if root.has("targetNamespace") {
		root.file.target = root.Get("targetNamespace")
	}
	switch target := root.file.target; {
	case !root.Is(schemaNamespace, "schema") || target == "" || !root.has("elementFormDefault"):
		c.fail(root, `expected a schema with a targetNamespace and elementFormDefault="qualified"`)
	case includer != "" && target != includer:
		c.fail(root, "its namespace is not %s, which includes it", includer)
	case !c.read[[2]string{name, target}]:
		c.read[[2]string{name, target}] = true
		c.set.namespaces[target] = true
		c.checkGrammar(root)
		c.register(root)
	}
}

func (c *compiler) register(root node) {
	for _, n := range root.children() {
		switch key := (symbol{n.kind(), n.declared()}); {
		case n.kind() == "import":
		case n.kind() == "include":
			c.readFile(path.Join(path.Dir(n.file.path), n.Get("schemaLocation")), n.file.target)
		case !isNCName(key.name.Local):
			c.fail(n, "it needs a name")
		case c.named[key].Element != nil:
			c.fail(n, "%s is defined twice", key.name.Local)
		default:
			c.named[key] = n
			c.order = append(c.order, n)
		}
	}
}

// compile builds every definition, used or not, so that no fault stays hidden.
func (c *compiler) compile() {
	if c.err != nil {
		return
	}
	for _, n := range c.order {
		switch n.kind() {
		case "element":
			e := c.element(n)
			e.global = true
			c.set.globals[e.name.Local] = append(c.set.globals[e.name.Local], e)
		case "attribute":
			c.set.attributes[n.declared()] = &attribute{name: n.declared(), typ: c.attributeType(n)}
		case "complexType":
			c.complexType(n)
		case "simpleType":
			c.simpleType(n)
		case "group":
			c.group(n)
		case "attributeGroup":
			c.addContent(&complexType{}, n)
		}
	}
	// Element types are compiled last, because a type may contain an element of that same type.
	for i := 0; i < len(c.untyped); i++ {
		c.typeElement(c.untyped[i])
	}
}

// nameIn expands a reference. One without a namespace means the file's own.
func (c *compiler) nameIn(n node, reference string) xmltree.Name {
	name, ok := resolveQName(n.Element, strings.TrimSpace(reference))
	if !ok {
		c.fail(n, "%q is not a name with a declared prefix", reference)
	}
	if name.Space == "" {
		name.Space = n.file.target
	}
	return name
}

// find returns the definition of a kind that a reference at n names.
func (c *compiler) find(n node, kind, reference string) (node, bool) {
	name := c.nameIn(n, reference)
	found, ok := c.named[symbol{kind, name}]
	if !ok {
		c.fail(n, "there is no %s %s in %s", kind, name.Local, name.Space)
	}
	return found, ok
}

// enter marks a definition as being compiled, until it is deleted from c.open.
func (c *compiler) enter(n node) bool {
	if c.open[n] {
		c.fail(n, "%s is defined by itself", n.Get("name"))
		return false
	}
	c.open[n] = true
	return true
}
