package flow

import (
	"cmp"
	"slices"
	"strings"

	"mcxd/internal/conformance/ua"
)

var notifySteps = []kind{
	on(`(\S+) <- NOTIFY ([\w-]+)( \(p-id\))?( terminated(?: (\w+))?)?(?:: (.+))?`, (*run).expectNotify),
	on(`(\S+) watches (\S+)`, func(r *run, m []string) {
		r.playShort("%[1]s -> SUBSCRIBE %[2]s\n%[1]s <- 200", m[0], m[1])
		d := r.device(m[0])
		if w := r.watch(d, m[1]); r.collect(d, w.Next()) == nil || w.Ended() {
			r.Fatalf("got:\n%s", w.Last)
		}
	}),
	on(`(\S+) forgets (\S+)`, func(r *run, m []string) { r.watch(r.device(m[0]), m[1]).forgotten = true }),
	on(`nothing arrives`, func(r *run, _ []string) { r.barrier() }),
}

var subscribeForms = map[string]form{
	"SUBSCRIBE": func(r *run, d *device, a *arguments) *ua.Message {
		w := r.newWatch(d, a)
		return d.Watch(uri(w.about), r.filter(w, a)...)
	},
	"SUBSCRIBE settings": func(r *run, d *device, a *arguments) *ua.Message {
		return d.Watch(uri(r.newWatch(d, a).about)).
			Set("Event", "poc-settings").Set("Accept", "application/poc-settings+xml")
	},
	"SUBSCRIBE refresh": func(r *run, d *device, a *arguments) *ua.Message {
		w := r.watch(d, r.word(a))
		return w.Refresh().SetParts(r.filter(w, a)...)
	},
}

// watch is a subscription, with its name in the script.
type watch struct {
	*ua.Subscription
	name      string
	about     string // a user or a group
	forgotten bool
}

func (r *run) newWatch(d *device, a *arguments) *watch {
	w := &watch{about: r.word(a)}
	if w.name = cmp.Or(a.take("as"), w.about); w.about == "own" {
		w.about = d.user
	}
	d.sent.watch = w
	return w
}

func (r *run) word(a *arguments) string {
	if len(a.words) == 0 {
		r.Fatalf("the step needs one more word")
	}
	word := a.words[0]
	a.words = a.words[1:]
	return word
}

// watch returns the device's latest subscription of that name.
func (r *run) watch(d *device, name string) *watch {
	for _, w := range slices.Backward(d.watches) {
		if w.name == name {
			return w
		}
	}
	r.Fatalf("the device has no subscription %q", name)
	return nil
}

// tupleID returns the ID of a user in a group's document, or of a device in a user's.
func (r *run) tupleID(about, name string) string {
	if r.groups[about] != nil {
		return uri(name)
	}
	return r.clientID(about, name)
}

// state reads "phone = a b; tablet = a" about a user, or "bob = phone" about a group.
func (r *run) state(about, text string) ua.State {
	state := ua.State{}
	if text == "nothing" || text == "" {
		return state
	}
	for entry := range strings.SplitSeq(text, ";") {
		key, values, ok := strings.Cut(strings.TrimSpace(entry), " = ")
		if !ok {
			r.Fatalf("%q is not in the form: name = names", entry)
		}
		id := r.tupleID(about, key)
		for _, name := range strings.Fields(values) {
			if r.groups[about] != nil {
				state[id] = append(state[id], r.clientID(key, name))
			} else {
				state[id] = append(state[id], uri(name))
			}
		}
	}
	return state
}

func (r *run) expectNotify(m []string) {
	d, echoes, ends, reason := r.device(m[0]), m[2] != "", m[3] != "", m[4]
	w := r.watch(d, m[1])
	got := w.Next()
	r.collect(d, got)
	if w.Ended() != ends || reason != "" && ua.Param(got.Get("Subscription-State"), "reason") != reason {
		r.Fatalf("the Subscription-State is wrong in:\n%s", got)
	}
	p := w.presence()
	state, facts, factsGiven := splitFacts(m[5])
	switch want := r.state(w.about, state); {
	case factsGiven && facts.String() != p.Facts.String():
		r.Fatalf("want + %s\ngot  + %s, in:\n%s", facts, p.Facts, got)
	case !p.State.Equal(want):
		r.Fatalf("want %s\ngot  %s, in:\n%s", want, p.State, got)
	case got.Get("Event") == "presence" && (got.Body != "" || !ends) && !strings.EqualFold(p.Entity, uri(w.about)):
		r.Fatalf("the entity is not %s in:\n%s", uri(w.about), got)
	case echoes && p.PID != r.pid:
		r.Fatalf("the p-id is not %s in:\n%s", r.pid, got)
	}
	r.compare(d, got, map[string]string{"p-id": p.PID, "tuples": strings.Join(p.Tuples, " ")})
}

// presence reads the last NOTIFY. That of another event says nothing.
func (w *watch) presence() *ua.Presence {
	if event := w.Last.Get("Event"); event != "presence" && event != "conference" {
		return &ua.Presence{}
	}
	return w.Presence()
}

// barrier proves that the server has nothing more to send. It refreshes each
// subscription: whatever was due in the dialog comes before that NOTIFY, which
// must repeat the last one. An OPTIONS then flushes each socket.
func (r *run) barrier() {
	for _, d := range r.devices {
		if d.sent != nil {
			r.Fatalf("no step has taken the response to the last request of %s.%s", d.user, d.name)
		}
		for _, w := range d.watches {
			if !w.forgotten && !w.Ended() {
				r.flush(d, w)
			}
		}
		d.Exchange(d.Request("OPTIONS"))
	}
	r.checkNothingWaits()
}

func (r *run) flush(d *device, w *watch) {
	if w.Last == nil {
		r.Fatalf("no step has taken the first NOTIFY of %s", w.name)
	}
	r.checkNothingWaits()
	before, accepted := w.presence(), d.Do(w.Refresh(), 200)
	got := w.Next()
	same := w.presence().State.Equal(before.State) && w.presence().Facts.String() == before.Facts.String()
	if got.Arrival < accepted.Arrival && got.Over == accepted.Over || w.Ended() || !same {
		r.Fatalf("no step expects this at %s.%s, for %s:\n%s", d.user, d.name, w.name, got)
	}
}

func (r *run) checkNothingWaits() {
	for _, d := range r.devices {
		if waiting := d.Waiting(); len(waiting) > 0 {
			r.Fatalf("no step expects this at %s.%s:\n%s", d.user, d.name, waiting[0])
		}
	}
}
