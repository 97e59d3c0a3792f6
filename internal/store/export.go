package store

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

// An export is this text, the format version and a newline; then the records;
// then the SHA-256 of all that.
const exportMagic = "mcxd export, format "

// ErrBadExport is wrapped by the errors of Restore that its input causes.
var ErrBadExport = errors.New("the export cannot be restored")

// localPrefix begins the names of local tables. They describe the
// installation and not the MC system, so Export and Restore skip them.
const localPrefix = "."

// clockOffsetKey is a record that only exports have, and only if the store's clock differs from the wall clock.
const clockOffsetKey = "clock/offset"

func exported(key string) bool {
	return strings.Contains(key, "/") && !strings.HasPrefix(key, localPrefix)
}

// Export writes every record, also of tables that are not declared, as of one
// moment. It does not delay writers. The token signing key is not a record.
func (s *Store) Export(w io.Writer) error {
	if !s.use() {
		return errClosed
	}
	defer s.users.Done()
	sum := sha256.New()
	out := bufio.NewWriterSize(io.MultiWriter(w, sum), 64<<10)
	_, err := fmt.Fprintf(out, "%s%d\n", exportMagic, FormatVersion)
	if offset := s.clock.offset(); err == nil && offset != 0 {
		_, err = out.Write(appendWrite(nil, clockOffsetKey, strconv.AppendInt(nil, int64(offset), 10)))
	}
	if err == nil {
		err = s.backend.scan("", func(key, value []byte) (err error) {
			if s.isClosed() {
				return errClosed
			}
			if key := string(key); exported(key) {
				_, err = out.Write(appendWrite(out.AvailableBuffer(), key, value))
			}
			return err
		})
	}
	if err == nil {
		err = out.Flush()
	}
	if err == nil {
		_, err = w.Write(sum.Sum(nil))
	}
	return err
}

// Restore replaces every record with those of an export, in one transaction.
// Commit listeners receive the differences; hooks do not run. Records of undeclared
// tables are stored without decoding. After an error nothing has changed, unless it is InDoubt.
//
// The whole input is held in memory, so the caller bounds it.
func (s *Store) Restore(r io.Reader) error {
	data, err := io.ReadAll(r)
	if err != nil {
		return fmt.Errorf("%w: reading it: %w", ErrBadExport, err)
	}
	writes, err := parseExport(data)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrBadExport, err)
	}
	var offset int64
	if len(writes) > 0 && writes[0].key == clockOffsetKey {
		if offset, err = strconv.ParseInt(string(writes[0].value), 10, 64); err != nil {
			return fmt.Errorf("%w: its clock: %w", ErrBadExport, err)
		}
		writes = writes[1:]
	}
	replace, err := s.prepareReplacement(writes, exported)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrBadExport, err)
	}
	return s.Update(func(tx *Tx) error {
		s.restoreClockOffset(tx, Instant(offset)) // first, so that the other listeners read the new clock
		replace(tx)
		tx.writes = append(append(tx.writes, write{key: wipeKey}), writes...)
		return nil
	})
}

func parseExport(data []byte) ([]write, error) {
	header, _, _ := bytes.Cut(data, []byte("\n"))
	number, isExport := bytes.CutPrefix(header, []byte(exportMagic))
	version, err := strconv.Atoi(string(number))
	if !isExport || err != nil || version < 1 {
		return nil, errors.New("it is not a file that mcxd exported")
	}
	if err := checkVersion(version); err != nil {
		return nil, err
	}
	end := len(data) - sha256.Size
	if end <= len(header) || sha256.Sum256(data[:end]) != [sha256.Size]byte(data[end:]) {
		return nil, errors.New("its checksum is wrong, so it is damaged or incomplete: use another copy")
	}
	writes, err := parseWrites(data[len(header)+1 : end])
	for _, w := range writes {
		if !exported(w.key) || w.value == nil {
			return nil, fmt.Errorf("%.80q is not a record", w.key)
		}
	}
	return writes, err
}

// prepareReplacement decodes records. The function that it returns makes them the whole
// content of the declared tables whose prefixes are chosen, in memory only.
func (s *Store) prepareReplacement(records []write, chosen func(prefix string) bool) (func(*Tx), error) {
	byTable := map[string][]write{}
	for _, w := range records {
		byTable[w.prefix()] = append(byTable[w.prefix()], w)
	}
	var steps []func(*Tx)
	for _, t := range s.tables.list() {
		if chosen(t.keyPrefix()) {
			step, err := t.prepareAll(byTable[t.keyPrefix()])
			if err != nil {
				return nil, err
			}
			steps = append(steps, step)
		}
	}
	return inOrder(steps), nil
}

func inOrder(steps []func(*Tx)) func(*Tx) {
	return func(tx *Tx) {
		for _, step := range steps {
			step(tx)
		}
	}
}
