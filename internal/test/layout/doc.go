// Package layout tests the structure of the source tree. The packages form layers, and each imports only the layers
// below its own. The table in order_test.go lists them, and a new package needs a place in it. The package contains
// only tests.
package layout
