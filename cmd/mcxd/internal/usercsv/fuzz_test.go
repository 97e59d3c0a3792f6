package usercsv

import (
	"reflect"
	"slices"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"mcxd/internal/admin"
	"mcxd/internal/mc/ident"
)

// FuzzRead checks that a batch has each user once, that each error has a line, and that the encoding changes nothing.
func FuzzRead(f *testing.F) {
	f.Add([]byte("Crew;;\r\nuser;name;groups;N2;priority;rights;password\r\n" +
		"dana;M\xfcller;\"a, b\";4,0;7;;\r\nDana@X;;c\r\n\"eve"))
	f.Add([]byte("\xff\xfeu\x00s\x00e\x00r\x00,\x00n\x00a\x00m\x00e\x00\n\x00a\x00,\x00b\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := Read(data, "x")
		if err != nil {
			return
		}
		text, _, _ := decode(data)
		for _, finding := range r.Errors {
			if finding.Line < 2 || finding.Line > len(text) || finding.Message == "" {
				t.Errorf("an error is %+v", finding)
			}
		}
		for i, user := range r.Batch.Users {
			first := slices.IndexFunc(r.Batch.Users, func(u admin.UserItem) bool { return u.ID == user.ID })
			id, err := ident.ParseUser(user.ID)
			if string(id) != user.ID || first != i || r.Line(admin.UserAt(i)) < 2 {
				t.Errorf("user %d is %q: %v", i, user.ID, err)
			}
		}
		wide, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(text + "\x1a")
		if again, err := Read([]byte(wide), "x"); err != nil || !reflect.DeepEqual(again.Batch, r.Batch) {
			t.Errorf("in UTF-16 %+v is %+v, %v", r, again, err)
		}
	})
}
