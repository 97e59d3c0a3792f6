package client

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
)

// ErrQuit is returned by the command quit.
var ErrQuit = errors.New("quit")

type action func(context.Context, *Client) error

// Command is one command, with its arguments parsed.
type Command struct {
	text string
	act  action
}

// verb is a kind of command.
type verb struct {
	name, arguments, meaning string
	least, most              int
	prepare                  func(words []string, domain string) (action, error)
}

const many = math.MaxInt

var verbs = []verb{
	{"affiliate", "GROUP...", "join groups", 1, many,
		onIDs(func(ctx context.Context, c *Client, ids []ident.URI) error {
			return c.changeGroups(ctx, as[ident.Group](ids), true)
		})},
	{"deaffiliate", "GROUP...", "leave groups", 1, many,
		onIDs(func(ctx context.Context, c *Client, ids []ident.URI) error {
			return c.changeGroups(ctx, as[ident.Group](ids), false)
		})},
	{"watch", "GROUP|USER", "show its state, and each change", 1, 1,
		onIDs(func(ctx context.Context, c *Client, ids []ident.URI) error {
			return c.subscribe(ctx, ids[0])
		})},
	{"unwatch", "GROUP|USER", "stop that", 1, 1,
		onIDs(func(ctx context.Context, c *Client, ids []ident.URI) error {
			return c.unwatch(ctx, ids[0])
		})},
	{"position", "LATITUDE LONGITUDE", "report a position, such as 48.8584 2.2945 or 33.86S 151.21E", 2, 2,
		preparePosition},
	{"alert", "GROUP", "raise an emergency alert, with the last position", 1, 1,
		onIDs(func(ctx context.Context, c *Client, ids []ident.URI) error {
			return c.indicate(ctx, sipbody.Info{RequestURI: ids[0], Alert: sipbody.True},
				"raised an emergency alert in")
		})},
	{"cancel-alert", "GROUP [USER]", "cancel one's own alert, or another's", 1, 2,
		onIDs(func(ctx context.Context, c *Client, ids []ident.URI) error {
			info := sipbody.Info{RequestURI: ids[0], Alert: sipbody.False}
			if len(ids) > 1 {
				info.OriginatedBy = ident.User(ids[1])
			}
			return c.indicate(ctx, info, "cancelled the alert in")
		})},
	{"emergency", "GROUP", "put the group in the emergency state", 1, 1,
		onIDs(func(ctx context.Context, c *Client, ids []ident.URI) error {
			return c.raiseEmergency(ctx, ids[0])
		})},
	{"cancel-emergency", "GROUP", "end that state", 1, 1,
		onIDs(func(ctx context.Context, c *Client, ids []ident.URI) error {
			return c.indicate(ctx, sipbody.Info{RequestURI: ids[0], Emergency: sipbody.False},
				"cancelled the emergency state of")
		})},
	{"regroup", "ID TEMPLATE GROUP...", "join groups under a new ID, set up like a preconfigured group", 3, many,
		onIDs(func(ctx context.Context, c *Client, ids []ident.URI) error {
			return c.regroup(ctx, sipbody.Regroup{
				ID: ident.Group(ids[0]), Template: ident.Group(ids[1]), Groups: as[ident.Group](ids[2:]),
			})
		})},
	{"regroup-users", "ID TEMPLATE USER...", "the same with users", 3, many,
		onIDs(func(ctx context.Context, c *Client, ids []ident.URI) error {
			return c.regroup(ctx, sipbody.Regroup{
				ID: ident.Group(ids[0]), Template: ident.Group(ids[1]), Users: as[ident.User](ids[2:]),
			})
		})},
	{"remove-regroup", "ID", "undo either", 1, 1,
		onIDs(func(ctx context.Context, c *Client, ids []ident.URI) error {
			return c.regroup(ctx, sipbody.Regroup{ID: ident.Group(ids[0]), Remove: true})
		})},
	{"wait", "[DURATION]", "show what happens for a time such as 30s, or until Ctrl-C", 0, 1, prepareWait},
	{"quit", "", "log off and exit", 0, 0, onIDs(func(context.Context, *Client, []ident.URI) error { return ErrQuit })},
}

// Help lists the commands.
func Help() string {
	var b strings.Builder
	for _, v := range verbs {
		fmt.Fprintf(&b, "  %-34s %s\n", v.name+" "+v.arguments, v.meaning)
	}
	return b.String()
}

func findVerb(word string) *verb {
	word = strings.Replace(strings.ToLower(word), "de-aff", "deaff", 1)
	if i := slices.IndexFunc(verbs, func(v verb) bool { return v.name == word }); i >= 0 {
		return &verbs[i]
	}
	return nil
}

// Parse reads a line of commands. One ends at a semicolon, or at the name of
// another once it has enough arguments. A word that starts with # ends the line.
func Parse(line, domain string) (commands []Command, err error) {
	line, _, _ = strings.Cut(" "+line, " #")
	words := strings.Fields(strings.NewReplacer(";", " ; ", ",", " ").Replace(line))
	for len(words) > 0 {
		if words[0] == ";" {
			words = words[1:]
			continue
		}
		v := findVerb(words[0])
		if v == nil {
			return nil, unknownVerb(words[0])
		}
		end := 1
		for end < len(words) && words[end] != ";" && (end <= v.least || findVerb(words[end]) == nil) {
			end++
		}
		command := Command{text: strings.Join(words[:end], " ")}
		if count := end - 1; count < v.least || count > v.most {
			return nil, fmt.Errorf("%s: write it as %s", command.text, strings.TrimSpace(v.name+" "+v.arguments))
		}
		if command.act, err = v.prepare(words[1:end], domain); err != nil {
			return nil, fmt.Errorf("%s: %w", command.text, err)
		}
		commands, words = append(commands, command), words[end:]
	}
	return commands, nil
}

func unknownVerb(word string) error {
	var known []string
	for _, v := range verbs {
		known = append(known, v.name)
	}
	return fmt.Errorf("%q is not a command: use %s", word, strings.Join(known, ", "))
}

// Do runs the commands, up to the first that fails.
func (c *Client) Do(ctx context.Context, commands []Command) error {
	for _, command := range commands {
		if err := command.act(ctx, c); err != nil {
			return fmt.Errorf("%s: %w", command.text, err)
		}
	}
	return nil
}

func onIDs(act func(context.Context, *Client, []ident.URI) error) func([]string, string) (action, error) {
	return func(words []string, domain string) (_ action, err error) {
		ids := make([]ident.URI, len(words))
		for i, word := range words {
			if ids[i], err = ident.ParseURI(ident.Complete(word, domain)); err != nil {
				return nil, err
			}
		}
		return func(ctx context.Context, c *Client) error { return act(ctx, c, ids) }, nil
	}
}

func as[ID ~string](uris []ident.URI) []ID {
	ids := make([]ID, len(uris))
	for i, uri := range uris {
		ids[i] = ID(uri)
	}
	return ids
}

func preparePosition(words []string, _ string) (action, error) {
	lat, latErr := parseDegrees(words[0], "N", "S", 90)
	lon, lonErr := parseDegrees(words[1], "E", "W", 180)
	return func(ctx context.Context, c *Client) error {
		return c.reportPosition(ctx, geo.Point{Lat: lat, Lon: lon})
	}, errors.Join(latErr, lonErr)
}

func parseDegrees(word, plus, minus string, limit float64) (float64, error) {
	number, negative := strings.CutSuffix(strings.ToUpper(word), minus)
	if negative {
		number = "-" + number
	}
	value, err := strconv.ParseFloat(strings.TrimSuffix(number, plus), 64)
	if err != nil || math.IsNaN(value) || math.Abs(value) > limit {
		return 0, fmt.Errorf("%q is not degrees from %v%s to %[2]v%[4]s", word, limit, minus, plus)
	}
	return value, nil
}

func prepareWait(words []string, _ string) (_ action, err error) {
	duration := time.Duration(math.MaxInt64)
	if len(words) > 0 {
		if duration, err = time.ParseDuration(words[0]); err != nil || duration < 0 {
			return nil, fmt.Errorf("%q is not a duration such as 30s or 5m", words[0])
		}
	}
	return func(ctx context.Context, c *Client) error {
		ctx, cancel := context.WithTimeout(ctx, duration)
		defer cancel()
		if err := c.await(ctx, func() bool { return false }); ctx.Err() == nil {
			return err
		}
		return nil
	}, nil
}
