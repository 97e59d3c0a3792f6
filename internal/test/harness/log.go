package harness

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"io"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/conformance/flow"
	"mcxd/internal/conformance/ua"
)

// ServerLog is the JSON log of a server, over all its restarts. The zero value is ready to use.
type ServerLog struct {
	lines     ua.Queue[string]
	unmatched ua.Queue[Fields]
}

// Fields are the keys and values of a log line.
type Fields = flow.LogFields

// Write adds whole lines, so that a node in this process can log here.
func (l *ServerLog) Write(lines []byte) (int, error) {
	l.read(bytes.NewReader(lines))
	return len(lines), nil
}

func (l *ServerLog) read(stderr io.Reader) {
	for reader := bufio.NewReader(stderr); ; {
		line, err := reader.ReadString('\n')
		if err != nil {
			return // a last line without its end was cut off by a kill
		}
		l.lines.Add(strings.TrimSuffix(line, "\n"))
		l.unmatched.Add(parseLogLine(line))
	}
}

// parseLogLine returns nil for what is not JSON.
func parseLogLine(line string) Fields {
	var values map[string]json.RawMessage
	if json.Unmarshal([]byte(line), &values) != nil {
		return nil
	}
	fields := Fields{}
	for key, value := range values {
		text := string(value)
		_ = json.Unmarshal(value, &text) // what is no string stays as it was written
		fields[key] = text
	}
	return fields
}

// removePlainLines removes and returns the lines that are not JSON, in which a failed start says why.
func (l *ServerLog) removePlainLines() string {
	now, cancel := context.WithCancel(context.Background())
	cancel()
	var text string
	for {
		line, ok := l.lines.Take(now, func(line string) bool { return parseLogLine(line) == nil })
		if !ok {
			return text
		}
		text += line + "\n"
	}
}

// faults returns the errors, and whatever the Go runtime wrote.
func (l *ServerLog) faults() string {
	return strings.Join(slices.DeleteFunc(l.lines.All(), func(line string) bool {
		return slices.Contains([]string{"trace", "debug", "info", "warn"}, parseLogLine(line)["level"])
	}), "\n")
}

// Check fails the test if the log has an error. If the test has failed otherwise, it shows the end of the log.
func (l *ServerLog) Check(t testing.TB) {
	if faults := l.faults(); faults != "" {
		t.Errorf("the server's log has:\n%s", faults)
	} else if t.Failed() {
		lines := l.lines.All()
		t.Logf("the end of the server's log:\n%s", strings.Join(lines[max(0, len(lines)-12):], "\n"))
	}
}

// Await waits for a line that has these fields, in which * stands for any text.
// It returns each line at most once.
func (l *ServerLog) Await(t ua.Reporter, want Fields) Fields {
	t.Helper()
	line, ok := l.unmatched.Take(context.Background(), func(got Fields) bool {
		for key, pattern := range want {
			if value, has := got[key]; !has || !Match(pattern, value) {
				return false
			}
		}
		return true
	})
	if !ok {
		t.Fatalf("the log has no new line with %v", want)
	}
	return line
}

// Log returns all that the server has logged so far, in JSON lines.
func (s *Server) Log() string { return strings.Join(s.log.lines.All(), "\n") }

// AwaitLog is ServerLog.Await on the server's log.
func (s *Server) AwaitLog(want Fields) Fields {
	s.t.Helper()
	return s.log.Await(s.t, want)
}
