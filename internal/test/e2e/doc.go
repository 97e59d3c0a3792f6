// Package e2e tests the real binary from outside, as its users would. A test starts one or more server processes
// through package harness, acts as their clients, admins or partner systems, and checks what comes back. Most
// procedures are scripts in testdata/flows. The package contains only tests.
package e2e
