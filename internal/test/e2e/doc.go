// Package e2e tests the real binary from outside, as its users would. It has
// nothing but tests. Most procedures are scripts in testdata/flows.
package e2e
