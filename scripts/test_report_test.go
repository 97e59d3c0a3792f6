// Package scripts holds only the tests of the scripts in this folder.
package scripts

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"mcxd/internal/test/testenv"
)

// The samples are output of go test -v.
const (
	passing = `=== RUN   TestA
    a_test.go:5: noise
=== RUN   TestA/sub
--- PASS: TestA (0.00s)
    --- PASS: TestA/sub (0.00s)
PASS
ok  	m/a	0.1s
?   	m/b	[no test files]
`
	skipping = `=== RUN   TestA
=== PAUSE TestA
=== RUN   TestB
    b_test.go:4: noise
    b_test.go:5: the program sipp is missing
--- SKIP: TestB (0.00s)
=== CONT  TestA
=== RUN   TestA/x
    a_test.go:5: the program sipp is missing
=== RUN   TestA/y
    a_test.go:6: ../shared/one is missing
=== RUN   TestA/z
    a_test.go:7: ../shared/two is missing
=== RUN   TestA/pg
    a_test.go:8: IPv6 is missing
=== RUN   TestA/slow
    a_test.go:9: it is slow
--- PASS: TestA (0.00s)
    --- SKIP: TestA/x (0.00s)
    --- SKIP: TestA/y (0.00s)
    --- SKIP: TestA/z (0.00s)
    --- SKIP: TestA/pg (0.00s)
    --- SKIP: TestA/slow (0.00s)
PASS
ok  	m/a	0.1s
`
	skipReport = `ok  	m/a	0.1s
the program sipp is missing: 2 tests skipped (Debian package sip-tester)
the reference material in ../shared is missing: 2 tests skipped
IPv6 is missing: 1 test skipped
TestA (it is slow): 1 test skipped
`
	failing = `=== RUN   TestA
    a_test.go:5: wrong
--- FAIL: TestA (0.00s)
`
	failure    = "--- FAIL: TestA (0.00s)\n    a_test.go:5: wrong\n"
	running    = "=== RUN   TestB\n"
	crash      = "panic: boom\n\ngoroutine 7 [running]:\n"
	timeout    = "panic: test timed out after 1s\n"
	failedA    = "FAIL\tm/a\t0.1s\n"
	notBuilt   = "FAIL\tm/c [build failed]\n"
	exitStatus = "go test exited with status 1\n"
)

func TestReport(t *testing.T) {
	awk := testenv.Program(t, "awk")
	for _, c := range []struct {
		name, ci, input, want string
		status                int
	}{
		{"passes", "true", passing, "ok  \tm/a\t0.1s\n2 passed, 0 failed, 0 skipped\n", 0},
		{"skips", "", skipping, skipReport + "1 passed, 0 failed, 6 skipped\n", 0},
		{
			"skips in CI", "true", skipping,
			skipReport + "Nothing may be skipped under CI=true\n1 passed, 0 failed, 6 skipped\n", 1,
		},
		{
			"failure", "", failing + "FAIL\n" + failedA + "FAIL\n" + exitStatus,
			failure + failedA + "0 passed, 1 failed, 0 skipped\n", 1,
		},
		{
			"failure and build failure", "", failing + failedA + notBuilt,
			failure + failedA + notBuilt + "0 passed, 2 failed, 0 skipped\n", 1,
		},
		{"panic in a test", "", failing + crash + failedA, failure + crash + failedA + "0 passed, 1 failed, 0 skipped\n", 1},
		{"panic in a goroutine", "", running + crash + failedA, crash + failedA + "0 passed, 1 failed, 0 skipped\n", 1},
		{
			"failure and timeout", "", failing + running + timeout + failedA,
			failure + timeout + failedA + "0 passed, 2 failed, 0 skipped\n", 1,
		},
		{"go test is killed", "", running + "last words\n" + exitStatus, "last words\n0 passed, 1 failed, 0 skipped\n", 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			cmd := exec.CommandContext(t.Context(), awk, "-f", "test-report.awk")
			cmd.Env, cmd.Stdin = append(os.Environ(), "CI="+c.ci), strings.NewReader(c.input)
			out, err := cmd.CombinedOutput()
			if string(out) != c.want || cmd.ProcessState.ExitCode() != c.status {
				// Quoted, so that the report of this run does not count the lines.
				t.Errorf("got %q, %v\nwant %q, status %d", out, err, c.want, c.status)
			}
		})
	}
}
