package e2e

import (
	"testing"

	"mcxd/internal/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
