package harness

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"slices"
	"strings"
)

// serverLog is the stderr of all the runs of a Server.
type serverLog struct {
	lines     queue[string]
	unclaimed queue[Fields]
}

// Fields are the keys and values of a log line. Its text is under "message".
type Fields map[string]string

func (l *serverLog) read(stderr io.Reader) {
	for reader := bufio.NewReader(stderr); ; {
		line, err := reader.ReadString('\n')
		if err != nil {
			return // a last line without its end was cut off by a kill
		}
		l.lines.add(strings.TrimSuffix(line, "\n"))
		l.unclaimed.add(parseLogLine(line))
	}
}

// parseLogLine gives nil for what is not JSON.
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

// retract removes and gives the plain lines in which a start has failed.
func (l *serverLog) retract() string {
	now, cancel := context.WithCancel(context.Background())
	cancel()
	var text string
	for {
		line, ok := l.lines.take(now, func(line string) bool { return parseLogLine(line) == nil })
		if !ok {
			return text
		}
		text += line + "\n"
	}
}

// faults gives the errors, and whatever the Go runtime wrote.
func (l *serverLog) faults() string {
	return strings.Join(slices.DeleteFunc(l.lines.all(), func(line string) bool {
		return slices.Contains([]string{"trace", "debug", "info", "warn"}, parseLogLine(line)["level"])
	}), "\n")
}

// Log gives all that the server has logged so far, in JSON lines.
func (s *Server) Log() string { return strings.Join(s.log.lines.all(), "\n") }

// AwaitLog waits for a line that has these fields, in which * stands for any
// text. No line is given twice.
func (s *Server) AwaitLog(want Fields) Fields {
	s.t.Helper()
	line, ok := s.log.unclaimed.take(context.Background(), func(got Fields) bool {
		for key, pattern := range want {
			if value, has := got[key]; !has || !Match(pattern, value) {
				return false
			}
		}
		return true
	})
	if !ok {
		s.t.Fatalf("the log has no new line with %v", want)
	}
	return line
}

// Match reports whether text equals the pattern, in which * stands for any text.
func Match(pattern, text string) bool {
	pieces := strings.Split(pattern, "*")
	rest, ok := strings.CutPrefix(text, pieces[0])
	if len(pieces) == 1 {
		return ok && rest == ""
	}
	for _, piece := range pieces[1 : len(pieces)-1] {
		if ok {
			_, rest, ok = strings.Cut(rest, piece)
		}
	}
	return ok && strings.HasSuffix(rest, pieces[len(pieces)-1])
}
