// Package usercsv reads a list of users, as a spreadsheet saves it, into a batch
// for the JSON API.
//
// An empty cell changes nothing, so an import never removes what the roster does
// not mention. A user may have several rows, to give each group its own priority.
package usercsv

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"mcxd/internal/admin"
	"mcxd/internal/auth/accounts"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
)

// Roster is the content of one file.
type Roster struct {
	Batch admin.Batch
	Rows  int
	// Errors names the bad rows. With any, the batch must not be sent.
	Errors   []admin.Finding
	Warnings []admin.Finding

	domain        string
	header        *header
	users, groups map[ident.URI]int // indexes in the batch
	lines         map[string]int    // where each item of the batch is first named
	priorities    map[[2]ident.URI]*uint8
}

// Read completes bare names with the domain. An error means that the file is not a roster at all.
func Read(data []byte, domain string) (*Roster, error) {
	text, guessed, err := decode(data)
	if err != nil {
		return nil, err
	}
	h, rows, err := findHeader(text)
	if err != nil {
		return nil, err
	}
	r := &Roster{
		domain: domain, header: h, users: map[ident.URI]int{}, groups: map[ident.URI]int{},
		lines: map[string]int{}, priorities: map[[2]ident.URI]*uint8{},
	}
	if guessed {
		r.warn(1, "the file is not UTF-8, so it is read as Windows-1252")
	}
	for _, name := range h.ignored {
		r.warn(h.line, fmt.Sprintf("the column %.60q is ignored; "+
			"the known ones are user, name, groups, rights, N2, priority and password", name))
	}
	if r.readRows(newReader(rows, h.separator)); r.Rows == 0 && len(r.Errors) == 0 {
		return nil, fmt.Errorf("it has no rows below the header on line %d", h.line)
	}
	return r, nil
}

// Line returns the first line that names an item of the batch, or 0. item is the Item of an *admin.Error.
func (r *Roster) Line(item string) int { return r.lines[item] }

func (r *Roster) warn(line int, message string) {
	r.Warnings = append(r.Warnings, admin.Finding{Line: line, Message: message})
}

func (r *Roster) readRows(rows *csv.Reader) {
	for {
		cells, err := rows.Read()
		if errors.Is(err, io.EOF) {
			return
		}
		var line int
		if syntax, ok := errors.AsType[*csv.ParseError](err); ok {
			line, err = syntax.StartLine, errors.New(`a quote is misplaced or not closed: `+
				`put the whole cell in quotes, and write each " in it as ""`)
		} else {
			line, _ = rows.FieldPos(0)
			err = r.readRow(cells, r.header.line+line)
		}
		if err != nil {
			r.Errors = append(r.Errors, admin.Finding{Line: r.header.line + line, Message: err.Error()})
		}
	}
}

var (
	totals      = regexp.MustCompile(`(?i)^((sub)?totals?|sum)$`)
	placeholder = regexp.MustCompile(`(?i)^(none|#?n/a|[-–—]+)$`)
	rounded     = regexp.MustCompile(`^\d([.,]\d+)?E\+\d+$`)
)

func errRounded(c column) error {
	return fmt.Errorf("%s: the spreadsheet has rounded a long number: format the column as text, and enter it again", c)
}

func filled(cell string) bool { return strings.TrimSpace(cell) != "" }

func (r *Roster) readRow(cells []string, line int) error {
	if !slices.ContainsFunc(cells, filled) || slices.Equal(cells, r.header.cells) {
		return nil
	}
	r.Rows++
	for i, cell := range cells {
		if filled(cell) && (i >= len(r.header.cells) || i > 0 && !filled(r.header.cells[i])) {
			return fmt.Errorf("cell %d has no heading: put a cell that has a %q in quotes", i+1, r.header.separator)
		}
	}
	var row [columnCount]string
	for c, index := range r.header.indexes {
		if index < len(cells) {
			row[c] = strings.TrimSpace(cells[index])
		}
	}
	if placeholder.MatchString(row[groupsColumn]) {
		row[groupsColumn] = ""
	}
	if rounded.MatchString(row[passwordColumn]) {
		return errRounded(passwordColumn)
	}
	id, err := r.id(userColumn, row[userColumn])
	if err != nil {
		return err
	}
	if totals.MatchString(row[userColumn]) || row[priorityColumn] != "" && row[nameColumn]+row[groupsColumn] == "" {
		return fmt.Errorf("this looks like a row of totals: "+
			"remove it, or write the user as %s and give it a name or a group", id)
	}
	if !slices.ContainsFunc(row[nameColumn:], filled) {
		return fmt.Errorf("the row says nothing of %s: give it a name or a group, or remove it", id)
	}
	if err := r.addUser(id, &row, line); err != nil {
		return err
	}
	return r.addMemberships(id, &row, line)
}

func (r *Roster) id(c column, text string) (ident.URI, error) {
	switch {
	case text == "":
		return "", errors.New("the user is missing")
	case rounded.MatchString(text):
		return "", errRounded(c)
	case strings.ContainsFunc(text, unicode.IsSpace):
		return "", fmt.Errorf("%s: %.60q has a space: "+
			"write an ID such as fire-north or sip:alice@%s, and put commas between groups", c, text, r.domain)
	}
	uri, err := ident.ParseURI(ident.Complete(strings.TrimSpace(text), r.domain))
	if err != nil {
		return "", fmt.Errorf("%s: %w", c, err)
	}
	return uri, nil
}

func (r *Roster) addUser(id ident.URI, row *[columnCount]string, line int) error {
	stated, err := userChange(row)
	if err != nil {
		return err
	}
	at, known := r.users[id]
	if !known {
		at = len(r.Batch.Users)
		r.users[id], r.lines[admin.UserAt(at)] = at, line
		r.Batch.Users = append(r.Batch.Users, admin.UserItem{ID: string(id)})
	}
	user := &r.Batch.Users[at]
	for c, agrees := range [...]bool{
		nameColumn: merge(&user.Name, stated.Name), n2Column: merge(&user.N2, stated.N2),
		passwordColumn: merge(&user.Password, stated.Password),
		rightsColumn:   stated.Rights == nil || user.Rights == nil || slices.Equal(*stated.Rights, *user.Rights),
		userColumn:     true, groupsColumn: true, priorityColumn: true,
	} {
		if !agrees {
			return fmt.Errorf("%s is on line %d too, and its rows differ in the column %s: make them agree",
				id, r.Line(admin.UserAt(at)), column(c))
		}
	}
	if stated.Rights != nil {
		user.Rights = stated.Rights
	}
	return nil
}

// merge sets a value that is still nil, and reports whether the two agree. A nil one agrees with any.
func merge[T comparable](into **T, stated *T) bool {
	if *into == nil {
		*into = stated
	}
	return stated == nil || **into == *stated
}

func userChange(row *[columnCount]string) (change admin.UserChange, err error) {
	if name := strings.Join(strings.Fields(row[nameColumn]), " "); name != "" {
		if change.Name, err = &name, admin.CheckName(name); err != nil {
			return change, err
		}
	}
	if text := row[rightsColumn]; text != "" {
		rights, err := document.ParseRights(split(strings.Join(strings.Fields(text), ",")))
		if err != nil {
			return change, err
		}
		change.Rights = new(document.RightNames(rights))
	}
	if text := row[n2Column]; strings.EqualFold(text, "none") {
		change.N2 = new(admin.NoLimit)
	} else if text != "" {
		const maxN2 = 1 << 20
		n2, err := number(n2Column, text, maxN2)
		if change.N2 = &n2; err != nil {
			return change, err
		}
	}
	if password := row[passwordColumn]; password != "" {
		change.Password, err = &password, accounts.Acceptable(password)
	}
	return change, err
}

func (r *Roster) addMemberships(user ident.URI, row *[columnCount]string, line int) error {
	var priority *uint8
	if text := row[priorityColumn]; text != "" {
		value, err := number(priorityColumn, text, 255)
		if err != nil {
			return err
		}
		if priority = new(uint8(value)); row[groupsColumn] == "" {
			r.warn(line, "the priority is ignored, because it applies to the groups of its row, which has none")
		}
	}
	for _, name := range split(row[groupsColumn]) {
		id, err := r.id(groupsColumn, name)
		if err != nil {
			return err
		}
		at, known := r.groups[id]
		if !known {
			at = len(r.Batch.Groups)
			r.groups[id], r.lines[admin.GroupAt(at)] = at, line
			r.Batch.Groups = append(r.Batch.Groups, admin.GroupItem{ID: string(id)})
		}
		agreed := r.priorities[[2]ident.URI{user, id}]
		if !merge(&agreed, priority) {
			return fmt.Errorf("an earlier row gives %s the priority %d in %s: make them agree", user, *agreed, id)
		}
		r.priorities[[2]ident.URI{user, id}] = agreed
		group := &r.Batch.Groups[at]
		group.Add = append(group.Add, admin.MemberChange{User: string(user), Priority: priority})
	}
	return nil
}

// split reads a cell that holds a list.
func split(cell string) (items []string) {
	for item := range strings.FieldsFuncSeq(cell, func(r rune) bool { return strings.ContainsRune(",;|\n\t", r) }) {
		if filled(item) {
			items = append(items, strings.TrimSpace(item))
		}
	}
	return items
}

// wholeNumber accepts the decimals that a cell's format adds, as in 4,00, but not a thousand such as 4,000.
var wholeNumber = regexp.MustCompile(`^\+?(\d{1,9})([.,]00?)?$`)

func number(c column, text string, most int) (int, error) {
	if m := wholeNumber.FindStringSubmatch(text); m != nil {
		if value, _ := strconv.Atoi(m[1]); value <= most {
			return value, nil
		}
	}
	return 0, fmt.Errorf("%s: %.30q is not a whole number from 0 to %d", c, text, most)
}
