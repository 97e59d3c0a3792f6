package harness

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"mcxd/internal/conformance/ua"
	"mcxd/internal/test/testenv"
)

// Keys that have no character, as WebDriver codes them. Control is held until the end of a text.
const (
	Enter   = "\ue007"
	Control = "\ue009"
	Escape  = "\ue00c"
	Down    = "\ue015"
)

// Browser is one window of headless Chromium, driven by W3C WebDriver. Its
// methods take CSS selectors, and wait until the page lets them act.
type Browser struct {
	Downloads string // a folder

	t   testing.TB
	url string // of the driver, and then of the session
}

// object is a JSON object of WebDriver's.
type object map[string]any

// StartBrowser opens a window the size of a small laptop's, until the test ends.
func StartBrowser(t testing.TB) *Browser {
	t.Helper()
	chromium := testenv.Program(t, "chromium")
	port := ReservePorts(t, netip.MustParseAddr("127.0.0.1")) + 1 // the first is taken for TCP
	b := &Browser{t: t, Downloads: t.TempDir(), url: fmt.Sprint("http://127.0.0.1:", port)}
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
		"--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--disable-dev-shm-usage", "--no-proxy-server",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--window-size=1280,860", "--user-data-dir=" + t.TempDir(),
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // Chromium does not start as root otherwise
	}
	driver := exec.Command(testenv.Program(t, "chromedriver"), fmt.Sprint("--port=", port))
	driver.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	check(t, driver.Start())
	t.Cleanup(func() {
		_ = b.try(http.MethodDelete, "", nil, nil) // what that leaves running is killed
		_ = syscall.Kill(-driver.Process.Pid, syscall.SIGKILL)
		_ = driver.Wait()
	})
	b.await(func() error { return b.try(http.MethodGet, "/status", nil, nil) })

	var session struct{ SessionID string }
	check(t, b.try(http.MethodPost, "/session", object{"capabilities": object{"alwaysMatch": object{
		"goog:loggingPrefs": object{"browser": "SEVERE"},
		"goog:chromeOptions": object{
			"binary": chromium, "args": args, "prefs": object{"download.default_directory": b.Downloads},
		},
	}}}, &session))
	b.url += "/session/" + session.SessionID
	return b
}

func (b *Browser) try(method, path string, body object, into any) error {
	var content bytes.Buffer
	if body != nil {
		check(b.t, json.NewEncoder(&content).Encode(body))
	}
	request, err := http.NewRequest(method, b.url+path, &content)
	check(b.t, err)
	response, err := (&http.Client{Timeout: 4 * ua.Timeout}).Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		var failure struct{ Value struct{ Message string } }
		err := json.NewDecoder(response.Body).Decode(&failure)
		return cmp.Or(err, fmt.Errorf("%s %v: %s", path, body, failure.Value.Message))
	}
	return json.NewDecoder(response.Body).Decode(&struct{ Value any }{into})
}

func (b *Browser) await(step func() error) {
	b.t.Helper()
	var err error
	if !Eventually(func() bool { err = step(); return err == nil }) {
		b.t.Fatalf("%v\nthe browser's errors: %q", err, b.Errors())
	}
}

// Open goes to a URL.
func (b *Browser) Open(url string) {
	b.t.Helper()
	check(b.t, b.try(http.MethodPost, "/url", object{"url": url}, nil))
}

func (b *Browser) act(selector, action string, body object) {
	b.t.Helper()
	b.await(func() error {
		var element map[string]string
		query := object{"using": "css selector", "value": selector}
		if err := b.try(http.MethodPost, "/element", query, &element); err != nil {
			return err
		}
		const reference = "element-6066-11e4-a52e-4f735466cecf"
		return b.try(http.MethodPost, "/element/"+element[reference]+"/"+action, body, nil)
	})
}

// Click clicks the first element that matches.
func (b *Browser) Click(selector string) {
	b.t.Helper()
	b.act(selector, "click", object{})
}

// Press sends keys to an element.
func (b *Browser) Press(selector, keys string) {
	b.t.Helper()
	b.act(selector, "value", object{"text": keys})
}

// Fill replaces the text of a field, by typing.
func (b *Browser) Fill(selector, text string) {
	b.t.Helper()
	b.act(selector, "clear", object{})
	b.Press(selector, text)
}

// Run runs the body of a JavaScript function, and returns its string result, if any.
func (b *Browser) Run(script string, args ...string) (result string) {
	b.t.Helper()
	call := object{"script": script, "args": append([]string{}, args...)}
	check(b.t, b.try(http.MethodPost, "/execute/sync", call, &result))
	return result
}

// Text returns what the visible elements that match show, with single spaces.
func (b *Browser) Text(selector string) string {
	b.t.Helper()
	return strings.Join(strings.Fields(b.Run(`return [...document.querySelectorAll(arguments[0])]
		.filter(e => e.checkVisibility())
		.map(e => e.innerText ?? e.textContent).join(' ')`, selector)), " ")
}

// Await waits until Text matches a pattern, in which * is any text.
func (b *Browser) Await(selector, pattern string) {
	b.t.Helper()
	b.await(func() error {
		if text := b.Text(selector); !Match(pattern, text) {
			return fmt.Errorf("%s shows %q, want %q", selector, text, pattern)
		}
		return nil
	})
}

// Errors returns the exceptions and breaches of the security policy since the last call.
func (b *Browser) Errors() (messages []string) {
	var entries []struct{ Source, Message string }
	if err := b.try(http.MethodPost, "/se/log", object{"type": "browser"}, &entries); err != nil {
		return []string{err.Error()}
	}
	for _, entry := range entries {
		if entry.Source != "network" { // a request that was refused
			messages = append(messages, entry.Message)
		}
	}
	return messages
}

// Screenshot returns a PNG of the window.
func (b *Browser) Screenshot() (png []byte) {
	b.t.Helper()
	check(b.t, b.try(http.MethodGet, "/screenshot", nil, &png))
	return png
}
