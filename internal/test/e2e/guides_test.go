package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

// guides lists the pages of docs/guides, each with the programs that its commands need beside mcxd.
var guides = map[string][]string{
	"test-a-client.md": {"curl"},
	"ims-core.md":      nil,
	"tls.md":           {"curl", "openssl"},
	"backup.md":        {"curl"},
}

var codeBlock = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")

// TestGuides follows each guide from top to bottom in an empty folder, as a reader would.
// A code block's language says what the reader does with it:
//
//   - yaml is saved as mcxd.yaml.
//   - sh is run and must succeed. A block that starts with "mcxd serve" stops the previous
//     server, and runs in the background.
//   - text is what the preceding sh block must print, in this order. Other lines may come in
//     between, and "..." stands for any text. If it has an error line ("mcxd: "), the block must fail.
//
// Other blocks are only illustrations. The default ports are replaced with free ones.
func TestGuides(t *testing.T) {
	t.Parallel()
	for _, page := range markdownFiles(t, "docs/guides") {
		t.Run(path.Base(page), func(t *testing.T) {
			t.Parallel()
			programs, listed := guides[path.Base(page)]
			if !listed {
				t.Fatal("add this guide to the table in guides_test.go")
			}
			for _, name := range programs {
				testenv.Program(t, name)
			}
			newGuideRun(t).follow(readProjectFile(t, page))
		})
	}
}

// guideRun is the folder, the ports and the running server of one guide.
type guideRun struct {
	t          *testing.T
	folder     string
	env        []string
	sip, http  string
	ports      *strings.Replacer
	stopServer func()
}

func newGuideRun(t *testing.T) *guideRun {
	first := harness.ReservePorts(t, netip.MustParseAddr("127.0.0.1"))
	address := func(n uint16) string { return fmt.Sprint("127.0.0.1:", first+n) }
	g := &guideRun{t: t, folder: t.TempDir(), sip: address(1), http: address(2), stopServer: func() {}}
	g.ports = strings.NewReplacer(
		"127.0.0.1:5060", g.sip, "127.0.0.1:8080", g.http, "127.0.0.1:5061", address(3), "127.0.0.1:8443", address(4),
		"mcxd client ", "mcxd client --server "+g.sip+" ", // a later --server overrides this one
	)
	g.env = []string{
		"PATH=" + filepath.Dir(harness.Binary(t)) + string(os.PathListSeparator) + os.Getenv("PATH"),
		"MCXD_SIP=" + g.sip, "MCXD_HTTP=" + g.http, "GORACE=atexit_sleep_ms=0",
	}
	t.Cleanup(func() { g.stopServer() })
	return g
}

func (g *guideRun) follow(page string) {
	blocks := codeBlock.FindAllStringSubmatch(g.ports.Replace(page), -1)
	expected := -1 // the index of the last text block that was compared with a command's output
	for i, block := range blocks {
		switch language, text := block[1], block[2]; {
		case language == "yaml":
			if err := os.WriteFile(filepath.Join(g.folder, "mcxd.yaml"), []byte(text), 0o600); err != nil {
				g.t.Fatal(err)
			}
		case language == "sh" && strings.HasPrefix(text, "mcxd serve"):
			g.serve(text)
		case language == "sh" && i+1 < len(blocks) && blocks[i+1][1] == "text":
			g.run(text, blocks[i+1][2])
			expected = i + 1
		case language == "sh":
			g.run(text, "")
		case language == "text" && i != expected:
			g.t.Fatalf("this output follows no command whose output can be checked:\n%s", text)
		}
	}
	if expected < 0 {
		g.t.Error("the guide shows the output of no command")
	}
}

func (g *guideRun) shell(ctx context.Context, script string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "sh", "-ec", script)
	cmd.Dir, cmd.Env, cmd.WaitDelay = g.folder, g.env, 15*time.Second
	return cmd
}

func (g *guideRun) run(script, want string) {
	ctx, cancel := context.WithTimeout(g.t.Context(), time.Minute)
	defer cancel()
	out, err := g.shell(ctx, script).CombinedOutput()
	if mustFail := strings.Contains("\n"+want, "\nmcxd: "); mustFail != (err != nil) {
		g.t.Fatalf("%sended with the error %v, and printed:\n%s", script, err, out)
	}
	// Runs of spaces count as one, since the width of a table's columns depends on its other rows.
	rest := strings.Join(strings.Fields(string(out)), " ")
	for piece := range strings.Lines(strings.ReplaceAll(want, "...", "\n")) {
		piece = strings.Join(strings.Fields(piece), " ")
		var found bool
		if _, rest, found = strings.Cut(rest, piece); !found {
			g.t.Fatalf("%sdid not print %q where the guide shows it:\n%s", script, piece, out)
		}
	}
}

func (g *guideRun) serve(command string) {
	g.stopServer()
	ctx, interrupt := context.WithCancel(context.Background())
	var log bytes.Buffer
	server := g.shell(ctx, "exec "+command)
	server.Stdout, server.Stderr = &log, &log
	server.Cancel = func() error { return server.Process.Signal(os.Interrupt) }
	if err := server.Start(); err != nil {
		interrupt()
		g.t.Fatal(err)
	}
	g.stopServer = func() {
		interrupt()
		_ = server.Wait() // it reports the cancellation even after a clean exit
		if !server.ProcessState.Success() || g.t.Failed() {
			g.t.Errorf("%sended with %v, and printed:\n%s", command, server.ProcessState, &log)
		}
	}
	web := &http.Client{Timeout: time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	if !harness.Eventually(func() bool {
		response, err := web.Get("http://" + g.http + "/readyz")
		if err != nil {
			return false
		}
		defer response.Body.Close()
		return response.StatusCode == http.StatusOK
	}) {
		g.t.Fatalf("%sdid not become ready", command)
	}
}

// markdownFiles lists the pages in and below a folder, by their paths from the project's root.
func markdownFiles(t *testing.T, folder string) []string {
	t.Helper()
	var pages []string
	err := fs.WalkDir(os.DirFS(testenv.Root()), folder, func(name string, _ fs.DirEntry, err error) error {
		if path.Ext(name) == ".md" {
			pages = append(pages, name)
		}
		return err
	})
	if err != nil || len(pages) == 0 {
		t.Fatalf("found %d pages in %s: %v", len(pages), folder, err)
	}
	return pages
}

// link is the target of a Markdown link within the project.
type link struct{ file, anchor string }

func linksOf(t *testing.T, page string) []link {
	t.Helper()
	var links []link
	prose := codeBlock.ReplaceAllString(readProjectFile(t, page), "")
	for _, m := range regexp.MustCompile(`\]\(([^)#:]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(prose, -1) {
		file := page
		if m[1] != "" {
			file = path.Join(path.Dir(page), m[1])
		}
		links = append(links, link{file, m[2]})
	}
	return links
}

// anchorsOf derives the anchors from a page's headings as GitHub does.
func anchorsOf(t *testing.T, page string) []string {
	t.Helper()
	var anchors []string
	prose := codeBlock.ReplaceAllString(readProjectFile(t, page), "")
	punctuation := regexp.MustCompile(`[^\pL\pN _-]`)
	for _, m := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(prose, -1) {
		anchors = append(anchors, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-"))
	}
	return anchors
}

func TestManualHasNoDeadLink(t *testing.T) {
	t.Parallel()
	for _, page := range slices.Concat([]string{"README.md"}, markdownFiles(t, "docs"), markdownFiles(t, "testdata")) {
		for _, l := range linksOf(t, page) {
			if _, err := os.Stat(filepath.Join(testenv.Root(), l.file)); err != nil {
				t.Errorf("%s links to %s, which does not exist", page, l.file)
			} else if l.anchor != "" && !slices.Contains(anchorsOf(t, l.file), l.anchor) {
				t.Errorf("%s links to %s#%s, but that page has no such heading", page, l.file, l.anchor)
			}
		}
	}
}

func TestManualIndexListsEveryPage(t *testing.T) {
	t.Parallel()
	const index = "docs/README.md"
	listed := linksOf(t, index)
	for _, page := range markdownFiles(t, "docs") {
		if page != index && !slices.Contains(listed, link{file: page}) {
			t.Errorf("%s does not list %s", index, page)
		}
	}
}
