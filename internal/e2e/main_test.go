package e2e

import (
	"testing"

	"mcxd/internal/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }
