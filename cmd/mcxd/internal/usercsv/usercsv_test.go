package usercsv

import (
	"encoding/json"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

func TestSpreadsheetForms(t *testing.T) {
	const (
		plain = "user,name,groups,N2\ndana,Müller,\"a, b\",4\n"
		want  = `{"users":[{"id":"sip:dana@x","name":"Müller","n2":4}],"groups":[` +
			`{"id":"sip:a@x","add_members":[{"user":"sip:dana@x"}]},` +
			`{"id":"sip:b@x","add_members":[{"user":"sip:dana@x"}]}]}`
	)
	forms := []string{
		plain, strings.ReplaceAll(plain, "\n", "\r\n"), strings.ReplaceAll(plain, "\n", "\r"),
		"Crew list;;;\n\nn2;GROUPS;Name;User\n;;;\n4,0;a,b; Müller ;dana",
		"user\tname\tgroups\tN2\ndana\tMüller\ta\t\ndana\t\tb\t4\n",
		"5\" hoses\n\"User\nID\",name,groups,N2\ndana,Müller,n/a,4\ndana,Müller,-,\ndana,,a|b,\n",
	}
	for _, form := range forms {
		for _, e := range []encoding.Encoding{
			unicode.UTF8, unicode.UTF8BOM, charmap.Windows1252, unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
			unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		} {
			data, _ := e.NewEncoder().Bytes([]byte(form))
			r, err := Read(data, "x")
			if err != nil {
				t.Fatalf("%q in %v: %v", form, e, err)
			}
			if got, _ := json.Marshal(r.Batch); string(got) != want || r.Errors != nil {
				t.Errorf("%q in %v: %s, %v", form, e, got, r.Errors)
			}
		}
	}
}

func TestAQuoteInTheHeaderLosesNoRows(t *testing.T) {
	r, err := Read([]byte("user,name,groups,hose 5\"\nana,Ana,a\nben,Ben,a,3\"\n"), "x")
	if err != nil || r.Rows != 1 || len(r.Errors) != 1 {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestBadRowIsNamed(t *testing.T) {
	for row, want := range map[string]string{
		"Total,,,210": "totals", ",Bob,a": "missing", "bob,Bob,Fire North": "space",
		"bob,Bob,a,256": "whole number", "bob,Bob,a,,fly": "no right",
		"bob,\"Bob,a": "quote", "bob,Bob,a,,,b": "no heading", "ana,Other,a": "line 3",
		"bob": "says nothing", "Gesamt,,,210": "totals", "bob,B\x1bb,a": "control",
		"2.62011E+14,Bob,a": "rounded", "bob,Bob,1.2E+11": "rounded",
	} {
		r, err := Read([]byte("Title\nuser,name,groups,priority,rights\nana,Ana,a\n\n"+row+"\n"), "x")
		if err != nil || len(r.Errors) != 1 || r.Errors[0].Line != 5 || !strings.Contains(r.Errors[0].Message, want) {
			t.Errorf("%q: %+v, %v", row, r, err)
		}
	}
}
