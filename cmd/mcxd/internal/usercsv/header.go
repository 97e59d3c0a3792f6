package usercsv

import (
	"encoding/csv"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

const separators = ",;\t|"

type column int

// The columns. The first three are required.
const (
	userColumn column = iota
	nameColumn
	groupsColumn
	rightsColumn
	n2Column
	priorityColumn
	passwordColumn
	columnCount
)

// headings holds each column's name, and then its synonyms.
var headings = [columnCount][]string{
	{"user", "users", "userid", "username", "mcid", "mcpttid"},
	{"name", "displayname", "fullname"}, {"groups", "group"},
	{"rights"}, {"n2", "maxaffiliationsn2"}, {"priority", "userpriority"}, {"password"},
}

func (c column) String() string { return headings[c][0] }

func columnOf(heading string) (column, bool) {
	isPunctuation := func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }
	bare := strings.Join(strings.FieldsFunc(strings.ToLower(heading), isPunctuation), "")
	at := slices.IndexFunc(headings[:], func(names []string) bool { return slices.Contains(names, bare) })
	return column(at), at >= 0
}

// header is the row that names the columns.
type header struct {
	line      int // on which it ends
	separator rune
	cells     []string
	indexes   map[column]int
	repeated  string
	ignored   []string
}

func newReader(text string, separator rune) *csv.Reader {
	r := csv.NewReader(strings.NewReader(text))
	r.Comma, r.FieldsPerRecord, r.TrimLeadingSpace = separator, -1, separator != '\t'
	return r
}

func readHeader(line string, separator rune) *header {
	h := &header{separator: separator, indexes: map[column]int{}}
	h.cells, _ = newReader(line, separator).Read() // a title need not be CSV
	for i, cell := range h.cells {
		c, known := columnOf(cell)
		switch _, taken := h.indexes[c]; {
		case taken:
			h.repeated = c.String()
		case known:
			h.indexes[c] = i
		case strings.TrimSpace(cell) != "":
			h.ignored = append(h.ignored, cell)
		}
	}
	return h
}

func (h *header) missing() (names []string) {
	for c := range rightsColumn {
		if _, ok := h.indexes[c]; !ok {
			names = append(names, c.String())
		}
	}
	return names
}

// cutRow cuts at the first line break outside quotes, or at the very first if all are quoted.
func cutRow(text string) (row, below string) {
	const maxHeader = 4096
	quoted, mayOpen := false, true // a quote within a cell, as in 5", opens nothing
	for i, c := range text[:min(len(text), maxHeader)] {
		switch {
		case c == '"' && (quoted || mayOpen):
			quoted, mayOpen = !quoted, true
		case c == '\n' && !quoted:
			return text[:i], text[i+1:]
		default:
			mayOpen = strings.ContainsRune(separators, c) || mayOpen && c == ' '
		}
	}
	row, below, _ = strings.Cut(text, "\n")
	return row, below
}

// findHeader skips any title lines, and returns the header and the text below it.
func findHeader(text string) (_ *header, rows string, err error) {
	const maxTitleLines = 100
	nearest := &header{}
	for number := 1; number <= maxTitleLines && text != ""; number++ {
		row, below := cutRow(text)
		_, text, _ = strings.Cut(text, "\n") // a title may have a lone quote
		for _, separator := range separators {
			h := readHeader(row, separator)
			switch h.line = number + strings.Count(row, "\n"); {
			case len(h.missing()) == 0 && h.repeated != "":
				return nil, "", fmt.Errorf("the header on line %d has the column %s twice: remove one",
					number, h.repeated)
			case len(h.missing()) == 0:
				return h, below, nil
			case len(h.indexes) > len(nearest.indexes):
				nearest = h
			}
		}
	}
	if nearest.line == 0 {
		return nil, "", errors.New("it has no header: start with a row such as user,name,groups")
	}
	return nil, "", fmt.Errorf("the header on line %d lacks %s: it needs the columns user, name and groups",
		nearest.line, strings.Join(nearest.missing(), " and "))
}
