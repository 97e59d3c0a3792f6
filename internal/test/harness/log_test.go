package harness

import (
	"strings"
	"testing"
)

func TestFaultsInTheLog(t *testing.T) {
	var log ServerLog
	bad := "{\"level\":\"error\"}\nWARNING: DATA RACE\npanic: x"
	log.read(strings.NewReader("{\"level\":\"info\",\"status\":403}\n" + bad + "\n"))
	if got := log.faults(); got != bad {
		t.Errorf("the faults are %q", got)
	}
}
