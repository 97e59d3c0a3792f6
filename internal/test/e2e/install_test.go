package e2e

import (
	"bufio"
	"debug/elf"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"mcxd/internal/config"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

// shellIn runs a script that must succeed. It sets the Go flags of make test, so that a build can use the cache.
func shellIn(t *testing.T, folder, script string, variables ...string) string {
	t.Helper()
	shell := exec.CommandContext(t.Context(), "sh", "-ec", script)
	shell.Dir, shell.Env = folder, append(append(os.Environ(), "CGO_ENABLED=0", "GOFLAGS=-trimpath"), variables...)
	out, err := shell.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v:\n%s", script, err, out)
	}
	return string(out)
}

// The subtests run in sequence, so that the second can use the first's build cache.
func TestInstalledBinaries(t *testing.T) {
	t.Parallel()
	t.Run("package", testPackage)
	t.Run("go install", func(t *testing.T) {
		testenv.Program(t, "git")
		if _, err := os.Stat(filepath.Join(testenv.Root(), ".git")); err != nil {
			testenv.Missing(t, "the project's Git repository")
		}
		folder := t.TempDir()
		shellIn(t, folder, `git clone -q "$SOURCE" source; (cd source; go install ./cmd/mcxd); rm -rf source`,
			"SOURCE="+testenv.Root(), "GOBIN="+folder)
		runMainJob(t, filepath.Join(folder, "mcxd"))
	})
}

func testPackage(t *testing.T) {
	testenv.Program(t, "dpkg-deb")
	if runtime.GOOS != "linux" {
		testenv.Missing(t, "Linux, to run the package's binary")
	}
	folder := t.TempDir()
	shellIn(t, testenv.Root(), "scripts/dist.sh",
		"TARGETS=linux/"+runtime.GOARCH, "DIST="+folder, "DEBFULLNAME=R&D / MC", "DEBEMAIL=mc@example.org")
	control := shellIn(t, folder, `sha256sum -c SHA256SUMS; dpkg-deb -R *.deb root
		tar xzf *.tar.gz; cmp mcxd_*/mcxd root/usr/bin/mcxd
		for script in postinst prerm postrm; do sh -n root/DEBIAN/$script; done
		cat root/DEBIAN/conffiles root/usr/lib/systemd/system/mcxd.service
		dpkg-deb -c *.deb; dpkg-deb -f *.deb; tar tvzf *.tar.gz`)
	for _, want := range []string{
		`(?m)\.deb: OK$`, `(?m)\.tar\.gz: OK$`, `(?m)^/etc/mcxd/mcxd.yaml$`, `(?m)^User=mcxd$`,
		`(?m)^ExecStart=/usr/bin/mcxd serve --config /etc/mcxd/mcxd.yaml$`,
		`(?m)^-rw-r----- root/root .*/etc/mcxd/mcxd.yaml$`,
		`(?m)^Maintainer: R&D / MC <mc@example.org>$`, `(?m)^-rwxr-xr-x 0/0 .*/mcxd$`,
	} {
		if !regexp.MustCompile(want).MatchString(control) {
			t.Errorf("no %s in:\n%s", want, control)
		}
	}
	binary := filepath.Join(folder, "root/usr/bin/mcxd")
	versions := strings.Fields(shellIn(t, folder, `dpkg-deb -f *.deb Version | tr '~' -; root/usr/bin/mcxd --version`))
	if packaged, printed := versions[0], versions[2]; printed != "v"+packaged && printed != "(devel)" {
		t.Errorf("the package has the version %s, and its binary %s", packaged, printed)
	}
	program, err := elf.Open(binary)
	if err != nil {
		t.Fatal(err)
	}
	defer program.Close()
	if program.Section(".interp") != nil {
		t.Error("the binary is not static")
	}
	runMainJob(t, binary, "--config", filepath.Join(folder, "root/etc/mcxd/mcxd.yaml"))
}

// runMainJob provisions a user and a group and affiliates a client, using only the binary, an empty folder and an empty
// environment.
func runMainJob(t *testing.T, binary string, flags ...string) {
	folder := t.TempDir()
	command := func(args ...string) *exec.Cmd {
		cmd := exec.CommandContext(t.Context(), binary, args...)
		cmd.Dir, cmd.Env = folder, []string{}
		return cmd
	}
	output := func(args ...string) string {
		out, err := command(args...).CombinedOutput()
		if err != nil {
			t.Fatalf("mcxd %s: %v:\n%s", args[0], err, out)
		}
		return strings.TrimSpace(string(out))
	}
	flags = append(flags, "--data", "data")
	serve := command(append([]string{"serve", "--sip", "127.0.0.1:0", "--http", "127.0.0.1:0"}, flags...)...)
	serve.Stderr = t.Output()
	banner, err := serve.StdoutPipe()
	if err != nil || serve.Start() != nil {
		t.Fatalf("%s does not start", binary)
	}
	t.Cleanup(func() { _ = serve.Wait() }) // The test's context has killed it by then.
	at := map[string]string{}
	for lines := bufio.NewScanner(banner); at["Data"] == "" && lines.Scan(); {
		words := strings.Fields(lines.Text())
		at[words[0]] = words[1]
	}

	admin := output(append([]string{"token", "--admin", "operator"}, flags...)...)
	dana := ident.User(harness.URI("dana"))
	put := func(path, mediaType, body string) {
		request, _ := http.NewRequestWithContext(t.Context(), http.MethodPut, at["XCAP"]+"/"+path,
			strings.NewReader(body))
		request.Header = http.Header{"Authorization": {"Bearer " + admin}, "Content-Type": {mediaType}}
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		if response.Body.Close(); response.StatusCode != http.StatusCreated {
			t.Fatalf("PUT %s got %s", path, response.Status)
		}
	}
	var profile document.ProfileSpec
	profile.User = dana
	put(profile.Path(service.MCPTT), service.MCPTT.Names().ProfileType, profile.XML(service.MCPTT))
	group := document.GroupSpec{
		ID: ident.Group(harness.URI("patrol")), Services: service.All[:], Members: []document.MemberSpec{{ID: dana}},
	}
	put(harness.GroupPath(group.ID), harness.GroupType, group.XML())

	token := output(append([]string{"token", "dana"}, flags...)...)
	wire := output("client", "dana", "--server", at["SIP"], "--token", token, "--wire", "affiliate", "patrol")
	if !regexp.MustCompile(`(?s)< NOTIFY .*group="sip:patrol@mcx.example" status="affiliated"`).MatchString(wire) {
		t.Errorf("no NOTIFY with the group in:\n%s", wire)
	}
}

func TestPackagedSettingsLoadWithEveryExample(t *testing.T) {
	text := regexp.MustCompile(`(?m)^( *)# `).ReplaceAllString(readProjectFile(t, "scripts/debian/mcxd.yaml"), "$1")
	file := filepath.Join(t.TempDir(), "mcxd.yaml")
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	settings, _, err := config.Load(nil, []string{"MCXD_CONFIG=" + file})
	if err != nil {
		t.Fatal(err)
	}
	if !settings.HTTP.TLS.Listen.IsValid() || len(settings.Login.Clients) != 1 || settings.Data != "/var/lib/mcxd" {
		t.Errorf("the examples were not read: %+v", settings)
	}
}
