package node

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/rs/zerolog"

	"mcxd/internal/config"
	"mcxd/internal/lib/mask"
	"mcxd/internal/observe/refusallog"
)

const logTimeFormat = "2006-01-02T15:04:05.000Z07:00"

// addTime writes the time with milliseconds, without which a SIP trace is of
// little use. zerolog's own timestamp has only a process-wide format.
func addTime(event *zerolog.Event, _ zerolog.Level, _ string) {
	var buffer [len(logTimeFormat)]byte
	event.Bytes(zerolog.TimestampFieldName, time.Now().AppendFormat(buffer[:0], logTimeFormat))
}

// NewLogger writes one line for each event, whatever text peers have put in it,
// and masks credentials. It also records the refusals, whatever the level.
func NewLogger(settings config.Log, out io.Writer) zerolog.Logger {
	out = lineWriter{zerolog.SyncWriter(out)}
	if settings.Format == config.LogText {
		out = zerolog.ConsoleWriter{Out: out, NoColor: true, TimeFormat: logTimeFormat}
	}
	events := eventWriter{out, settings.Level, refusallog.NewRecord()}
	carrier := context.WithValue(context.Background(), refusalsKey{}, events.refusals)
	log := zerolog.New(events).Level(min(settings.Level, zerolog.InfoLevel)).Hook(zerolog.HookFunc(addTime))
	return log.With().Ctx(carrier).Logger()
}

type refusalsKey struct{}

// refusalsOf returns the record that a logger fills. It stays empty unless NewLogger made the logger.
func refusalsOf(log zerolog.Logger) *refusallog.Record {
	if record, ok := log.Log().GetCtx().Value(refusalsKey{}).(*refusallog.Record); ok {
		return record
	}
	return refusallog.NewRecord()
}

// eventWriter masks each JSON event, records it if it is a refusal, and applies the log level.
type eventWriter struct {
	out      io.Writer
	level    zerolog.Level
	refusals *refusallog.Record
}

func (w eventWriter) Write(event []byte) (int, error) { return w.WriteLevel(zerolog.NoLevel, event) }

func (w eventWriter) WriteLevel(level zerolog.Level, event []byte) (_ int, err error) {
	masked := mask.MaskJSON(event)
	if level >= zerolog.InfoLevel { // lower levels are steps of normal procedures, such as a digest challenge
		w.refusals.Read(masked)
	}
	if level >= w.level {
		_, err = w.out.Write(masked)
	}
	return len(event), err
}

// lineWriter treats each Write as one line, and escapes all in it that is not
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
