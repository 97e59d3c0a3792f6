# Turns the output of "go test -v" into the report of "make test". The report has the result of each package, the
# output of each failed test, one line for each missing thing, and then "N passed, N failed, N skipped".
#
# A subtest counts as a test. A package that times out, or that fails without a failed test, counts as one failure.
# The caller appends the line "go test exited with status N" if go test fails.
# The exit status is 1 after a failure, and after a skip under CI=true.

BEGIN {
	debian["the program baresip"] = "baresip-core"
	debian["the program chromedriver"] = "chromium-driver"
	debian["the program chromium"] = "chromium"
	debian["the program curl"] = "curl"
	debian["the program dpkg-deb"] = "dpkg"
	debian["the program git"] = "git"
	debian["the program kamailio"] = "kamailio"
	debian["the program sipp"] = "sip-tester"
	debian["the program sqlite3"] = "sqlite3"
	debian["the program tshark"] = "tshark"
	debian["the program xmllint"] = "libxml2-utils"
}

# go test interleaves parallel tests, and names the test that the next lines belong to.
/^=== [A-Z]+ /   { test = $3; next }
/^ *--- PASS: /  { passed++; forget($3); next }
/^ *--- SKIP: /  { skipped++; countSkip($3); forget($3); next }
/^ *--- FAIL: /  { failed++; failedInPackage++; printf "%s\n%s", $0, output[$3]; forget($3); next }
/^(ok  |FAIL)\t/ { endPackage(); next }

/^(PASS$|FAIL$|\?   )/          { next }
/^go test exited with status /  { goFailed = 1; next }
/^panic: test timed out after / { timedOut = 1 }

test != "" { output[test] = output[test] $0 "\n"; next }
           { print }

END {
	printUnfinished()
	if (goFailed && !failed) failed = 1
	for (i = 1; i <= reasonCount; i++) printSkips(reasons[i])
	forbiddenSkips = skipped && ENVIRON["CI"] == "true"
	if (forbiddenSkips) print "Nothing may be skipped under CI=true"
	printf "%d passed, %d failed, %d skipped\n", passed, failed, skipped
	exit (failed || forbiddenSkips)
}

function forget(name) {
	delete output[name]
	test = ""
}

# printUnfinished prints the output of the tests that have no result, which holds any panic.
function printUnfinished(    name) {
	for (name in output) printf "%s", output[name]
	split("", output)
	test = ""
}

function endPackage() {
	printUnfinished()
	if ($1 == "FAIL" && (timedOut || !failedInPackage)) failed++
	failedInPackage = timedOut = 0
	print
	fflush()
}

# countSkip counts a skipped test under its reason, which is the last line that the test logged.
function countSkip(name,    lines, n, reason) {
	n = split(output[name], lines, "\n")
	reason = lines[n - 1]
	sub(/^ *([^ ]+\.go:[0-9]+: )?/, "", reason)
	if (reason ~ /^\.\.\/shared\/.* is missing$/) reason = "the reference material in ../shared is missing"
	if (reason !~ / is missing$/) {
		sub(/\/.*/, "", name)
		reason = name (reason == "" ? "" : " (" reason ")")
	}
	if (!(reason in skips)) reasons[++reasonCount] = reason
	skips[reason]++
}

function printSkips(reason,    thing, package) {
	thing = reason
	sub(/ is missing$/, "", thing)
	package = debian[thing]
	printf "%s: %d %s skipped", reason, skips[reason], (skips[reason] == 1 ? "test" : "tests")
	print (package == "" ? "" : " (Debian package " package ")")
}
