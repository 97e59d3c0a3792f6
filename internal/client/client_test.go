package client

import (
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/emiago/sipgo/sip"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
)

func TestCommandsEndAtTheNextName(t *testing.T) {
	commands, err := Parse("affiliate alert b ALERT emergency; wait position -1,2 # quit", "x")
	var texts []string
	for _, command := range commands {
		texts = append(texts, command.text)
	}
	want := []string{"affiliate alert b", "ALERT emergency", "wait", "position -1 2"}
	if err != nil || !slices.Equal(texts, want) {
		t.Errorf("got %q, %v", texts, err)
	}
}

// FuzzInput passes the same text to the command parser, and to a client as each kind of body.
func FuzzInput(f *testing.F) {
	f.Add("position 1S 2W wait 1s")
	f.Add(`<presence xmlns="urn:ietf:params:xml:ns:pidf"><tuple id="a"/><tuple id="b"><status/></tuple></presence>`)
	f.Add("<a><alert-ind>true</alert-ind><mcptt-calling-user-id>a\nlogged off&#x9b;2J</mcptt-calling-user-id></a>")
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = Parse(text, "x")
		var out lineChecker
		c := &Client{
			config: Config{User: "sip:a@x", Out: &out}, changed: make(chan struct{}),
			regroups:      map[ident.Group]bool{},
			subscriptions: map[string]*subscription{"own": {resource: "sip:a@x"}, "group": {resource: "sip:g@x"}},
		}
		for id := range c.subscriptions {
			notify := sip.NewRequest(sip.NOTIFY, sip.Uri{})
			notify.AppendHeader(sip.NewHeader("Call-ID", id))
			notify.AppendHeader(sip.NewHeader("CSeq", "1 NOTIFY"))
			_ = c.handleNotify(notify, text)
		}
		names := c.config.Service.Names()
		for _, kind := range []string{names.InfoType, names.RegroupType, names.CommandType, sipbody.PresenceType} {
			_ = c.handleBodies(sip.MESSAGE, map[string]string{kind: text, names.LocationType: text})
		}
		if out.bad != "" {
			t.Errorf("printed %q", out.bad)
		}
	})
}

type lineChecker struct{ bad string }

func (l *lineChecker) Write(line []byte) (int, error) {
	if strings.ContainsFunc(strings.TrimSuffix(string(line), "\n"), unicode.IsControl) {
		l.bad = string(line)
	}
	return len(line), nil
}
