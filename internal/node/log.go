package node

import (
	"bytes"
	"fmt"
	"io"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/rs/zerolog"

	"mcxd/internal/config"
)

const logTimeFormat = "2006-01-02T15:04:05.000Z07:00"

// A SIP trace is of little use without milliseconds, and zerolog has no setting
// for them but this global one.
func init() { zerolog.TimeFieldFormat = logTimeFormat }

// NewLogger writes one line for each event, whatever text peers have put in it.
func NewLogger(settings config.Log, out io.Writer) zerolog.Logger {
	out = lineWriter{zerolog.SyncWriter(out)}
	if settings.Format == config.LogText {
		out = zerolog.ConsoleWriter{Out: out, NoColor: true, TimeFormat: logTimeFormat}
	}
	return zerolog.New(out).Level(settings.Level).With().Timestamp().Logger()
}

// lineWriter takes each Write as one line, and escapes all in it that is not
// printable: line breaks, terminal escapes and marks that reorder text. The
// escapes are JSON's, so a JSON line keeps its meaning.
type lineWriter struct{ out io.Writer }

func (w lineWriter) Write(line []byte) (int, error) {
	safe := make([]byte, 0, len(line)+1)
	for _, r := range string(bytes.TrimSuffix(line, []byte("\n"))) {
		if unicode.IsPrint(r) {
			safe = utf8.AppendRune(safe, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			safe = fmt.Appendf(safe, `\u%04x`, unit)
		}
	}
	_, err := w.out.Write(append(safe, '\n'))
	return len(line), err
}

// warningWriter carries the messages of net/http, such as why a handshake failed.
type warningWriter struct{ log zerolog.Logger }

func (w warningWriter) Write(message []byte) (int, error) {
	w.log.Warn().Msg(string(bytes.TrimSpace(message)))
	return len(message), nil
}
