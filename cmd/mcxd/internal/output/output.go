// Package output writes what the admin commands print. Whatever passes through
// it has its control characters escaped, so users' text cannot control a terminal.
//
// Each type of the API has a function that turns it into a Table, which is rows of
// cells. JSON prints the same value for scripts.
package output

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"unicode"
)

func controlsTerminal(r rune) bool {
	return unicode.IsControl(r) || unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// Text makes one line safe to show.
func Text(text string) string { return escape(text, "") }

// Lines is Text for a document, whose line ends and tabs stay.
func Lines(text string) string { return escape(strings.ReplaceAll(text, "\r\n", "\n"), "\n\t") }

// escape uses JSON's notation, so JSON text keeps its meaning.
func escape(text, kept string) string {
	var out strings.Builder
	for _, r := range text {
		if controlsTerminal(r) && !strings.ContainsRune(kept, r) {
			fmt.Fprintf(&out, `\u%04x`, r)
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}

// JSON writes a value for scripts.
func JSON[T any](w io.Writer, value T) error {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	if err := encoder.Encode(value); err != nil {
		return err
	}
	_, err := io.WriteString(w, Lines(text.String()))
	return err
}

// Table is rows of cells. An empty row starts another table.
type Table [][]string

// Line is a table of one cell.
func Line(format string, args ...any) Table { return Table{{fmt.Sprintf(format, args...)}} }

// Write aligns the columns, and shows an empty cell as a dash.
func (t Table) Write(w io.Writer) error {
	var text strings.Builder
	for _, row := range t {
		for i, cell := range row {
			if i > 0 {
				text.WriteByte('\t')
			}
			text.WriteString(cmp.Or(Text(cell), "-"))
		}
		text.WriteByte('\n')
	}
	columns := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	_, err := io.WriteString(columns, text.String())
	return cmp.Or(err, columns.Flush())
}

func tabulate[T any](heading string, items []T, cells func(*T) []string) Table {
	table := Table{strings.Fields(heading)}
	for i := range items {
		table = append(table, cells(&items[i]))
	}
	return table
}

func join[T any](items []T, text func(T) string) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = text(item)
	}
	return strings.Join(texts, ", ")
}

func ids[ID ~string](all []ID) string { return join(all, func(id ID) string { return string(id) }) }

func either(holds bool, yes, no string) string {
	if holds {
		return yes
	}
	return no
}
