package e2e

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
)

// The command line overrides these, as in -rapid.seed=0 -rapid.checks=500 for a longer search.
func init() {
	for name, value := range map[string]string{"seed": "23280", "checks": "10", "steps": "80", "nofailfile": "true"} {
		if err := flag.Set("rapid."+name, value); err != nil {
			panic(err)
		}
	}
}

// trial passes the harness's failures to rapid, which then shrinks the failing case.
type trial struct {
	testing.TB
	rapid *rapid.T
}

func (t trial) Fatalf(format string, args ...any) { t.rapid.Fatalf(format, args...) }
func (t trial) Errorf(format string, args ...any) { t.rapid.Errorf(format, args...) }
func (t trial) Cleanup(f func())                  { t.rapid.Cleanup(f) }

// modelledServer is a real server, with the model of the state that it should have.
type modelledServer struct {
	model
	server     *harness.Server
	service    service.ID
	dispatcher *harness.Client
	devices    []*modelDevice
	watches    map[string]*harness.Subscription // by the ID of a user or group
	watchers   map[string]*harness.Client
}

func TestAffiliationAgreesWithTheModel(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(rt *rapid.T) {
		w := newModelledServer(trial{t, rt}, rapid.SampledFrom(service.All[:]).Draw(rt, "service"))
		rt.Repeat(map[string]func(*rapid.T){
			"": w.check, "publish": w.publishOwn, "publish again": w.publishOwn, "publish remotely": w.publishRemotely,
			"move": w.move, "log on or off": w.logOnOrOff,
			"change a group": w.changeGroup, "change a profile": w.changeProfile,
			"restart": w.restart,
		})
	})
}

func newModelledServer(t trial, svc service.ID) *modelledServer {
	w := &modelledServer{
		server: harness.Start(t, harness.Options{Settings: quietDemo.Settings}), service: svc,
		watches: map[string]*harness.Subscription{}, watchers: map[string]*harness.Client{},
	}
	client := func(user, device string) *harness.Client {
		return w.server.NewAgent(harness.UDP).NewClient(harness.Services[svc], user, device)
	}
	w.dispatcher = client("alice", "desk")
	w.server.PutProfile(document.ProfileSpec{
		Profile: policy.Profile{User: ident.User(w.dispatcher.User), Rights: policy.AllRights},
	}, svc)
	w.dispatcher.LogOn()
	members := map[*modelUser]bool{}
	for _, name := range []string{"bob", "carol"} {
		u := &modelUser{id: harness.URI(name), n2: 3}
		w.putProfile(u)
		for _, device := range []string{"phone", "tablet"} {
			d := &modelDevice{Client: client(name, device), user: u, on: true, joined: map[*modelGroup]int{}}
			d.LogOn()
			u.devices = append(u.devices, d)
		}
		w.users, w.devices, members[u] = append(w.users, u), append(w.devices, u.devices...), true
		w.watchers[u.id] = client(name, "screen")
		w.watchers[u.id].Do(w.watchers[u.id].Register("").Set("Authorization", "Bearer "+w.server.Token(u.id)), 200)
	}
	for i := range 4 {
		g := &modelGroup{id: harness.URI(fmt.Sprint("group", i)), members: maps.Clone(members)}
		if i == 0 {
			g.permitted, g.mandatory = 1, 2
		}
		w.putGroup(g)
		w.groups, w.watchers[g.id] = append(w.groups, g), w.dispatcher
	}
	return w
}

func (w *modelledServer) putProfile(u *modelUser) {
	profile := policy.Profile{User: ident.User(u.id), N2: u.n2, ZeroN2: u.n2 == 0, Disabled: u.disabled}
	for _, g := range u.implicit {
		profile.Implicit = append(profile.Implicit, ident.Group(g.id))
	}
	w.server.PutProfile(document.ProfileSpec{Profile: profile}, w.service)
}

// Place n is on the equator at n degrees east.
func areaUpTo(reach int) [][]geo.Point {
	if reach == nowhere {
		return nil
	}
	east := float64(reach) + 0.5
	return [][]geo.Point{{{Lat: -1, Lon: 0}, {Lat: -1, Lon: east}, {Lat: 1, Lon: east}, {Lat: 1, Lon: 0}}}
}

func (w *modelledServer) putGroup(g *modelGroup) {
	spec := document.GroupSpec{
		ID: ident.Group(g.id), Services: service.All[:], Disabled: g.disabled,
		Permitted: areaUpTo(g.permitted), Mandatory: areaUpTo(g.mandatory),
		Rules: []document.RuleSpec{
			{Users: []ident.User{ident.User(w.dispatcher.User)}, Actions: policy.GetAffiliationList},
		},
	}
	if g.otherOnly {
		spec.Services = []service.ID{(w.service + 1) % service.Count}
	}
	for _, u := range w.users {
		if g.members[u] {
			spec.Members = append(spec.Members, document.MemberSpec{ID: ident.User(u.id)})
		}
	}
	w.server.PutGroup(spec)
}

func pick[T any](t *rapid.T, what string, from []T) T {
	return from[rapid.IntRange(0, len(from)-1).Draw(t, what)]
}

// sometimes is true about once in n draws. rapid favours small numbers, so those mean false.
func sometimes(t *rapid.T, what string, n int) bool { return rapid.IntRange(1, n).Draw(t, what) == n }

func (w *modelledServer) someGroups(t *rapid.T) (groups []*modelGroup, ids []string) {
	for _, i := range rapid.Permutation([]int{0, 1, 2, 3}).Draw(t, "groups")[rapid.IntRange(0, 4).Draw(t, "skipped"):] {
		groups, ids = append(groups, w.groups[i]), append(ids, w.groups[i].id)
	}
	return groups, ids
}

func (w *modelledServer) activeDevice(t *rapid.T) *modelDevice {
	d := pick(t, "device", w.devices)
	if !d.on {
		t.Skip("it is logged off")
	}
	return d
}

func (u *modelUser) status() int {
	if u.disabled {
		return 403
	}
	return 200
}

func (w *modelledServer) publishOwn(t *rapid.T) {
	d := w.activeDevice(t)
	groups, ids := w.someGroups(t)
	d.Do(d.Affiliate(harness.Unique(), ids...), d.user.status())
	w.publish(d, groups)
}

func (w *modelledServer) publishRemotely(t *rapid.T) {
	d := w.activeDevice(t)
	groups, ids := w.someGroups(t)
	forTarget := *w.dispatcher
	forTarget.User, forTarget.ID = d.User, d.ID
	forTarget.Do(forTarget.Affiliate(harness.Unique(), ids...), 200)
	w.publish(d, groups)
}

func (w *modelledServer) move(t *rapid.T) {
	d, place := w.activeDevice(t), rapid.IntRange(1, lastPlace).Draw(t, "place")
	if d.Do(d.Request("MESSAGE", d.Service.Report(0, float64(place))), d.user.status()); !d.user.disabled {
		d.place = place
	}
}

func (w *modelledServer) logOnOrOff(t *rapid.T) {
	switch d := pick(t, "device", w.devices); {
	case !d.on:
		if d.Do(d.Register(w.server.Token(d.User)), d.user.status()); !d.user.disabled {
			d.on = true
			w.add(d, d.user.implicit)
		}
	case sometimes(t, "log off", 2):
		d.Do(d.Register("").Set("Expires", "0"), 200)
		d.logOff()
	}
}

func (w *modelledServer) changeGroup(t *rapid.T) {
	g := pick(t, "group", w.groups)
	if !g.deleted && sometimes(t, "delete", 8) {
		g.deleted = true
		w.server.Delete(harness.GroupPath(ident.Group(g.id)))
		return
	}
	g.deleted, g.disabled, g.otherOnly = false, sometimes(t, "disabled", 8), sometimes(t, "lacks the service", 8)
	g.permitted, g.mandatory = nowhere, nowhere
	if sometimes(t, "has an area", 2) {
		g.permitted, g.mandatory = rapid.IntRange(0, 2).Draw(t, "permitted"), rapid.IntRange(0, 2).Draw(t, "mandatory")
	}
	g.members[pick(t, "member", w.users)] = !sometimes(t, "removed", 4)
	w.putGroup(g)
}

func (w *modelledServer) changeProfile(t *rapid.T) {
	u := pick(t, "user", w.users)
	u.n2, u.disabled = pick(t, "N2", []int{2, 3, 1, 4, 0}), sometimes(t, "disabled", 8)
	u.implicit, _ = w.someGroups(t)
	w.putProfile(u)
}

func (w *modelledServer) restart(t *rapid.T) {
	if !sometimes(t, "restart", 4) {
		t.Skip("a restart is slow")
	}
	w.server.Restart()
}

// check compares three views with the model, in which N2 is never exceeded: each subscription's last NOTIFY, the result
// of a fetch, and the GMS's dynamic data.
func (w *modelledServer) check(t *rapid.T) {
	w.enforce()
	views := w.views()
	for _, id := range slices.Sorted(maps.Keys(views)) {
		i := slices.IndexFunc(w.groups, func(g *modelGroup) bool { return g.id == id })
		if i >= 0 {
			w.server.AwaitAffiliated(w.dispatcher.Service, id, views[id])
		}
		if i >= 0 && (w.groups[i].deleted || w.groups[i].otherOnly) {
			for watch := w.watches[id]; watch != nil && !watch.Ended(); {
				watch.Next()
			}
			delete(w.watches, id)
			continue
		}
		w.checkView(t, id, views[id])
	}
}

func (w *modelledServer) checkView(t *rapid.T, id string, want harness.State) {
	fetch := w.dispatcher.Subscribe(w.dispatcher.Watch(id).Set("Expires", "0"))
	if fetch.Next(); !fetch.Presence().State.Equal(want) {
		t.Fatalf("%s has %s, want %s", id, fetch.Presence().State, want)
	}
	if w.watches[id] == nil {
		w.watches[id] = w.watchers[id].Subscribe(w.watchers[id].Watch(id))
		w.watches[id].Next()
	}
	// This loop ends only when the expected NOTIFY arrives, so a missing one fails the test.
	watch := w.watches[id]
	for !watch.Presence().State.Equal(want) {
		watch.Next()
	}
	for watch.Pending() {
		if watch.Next(); !watch.Presence().State.Equal(want) {
			t.Fatalf("%s has %s, but the last NOTIFY is:\n%s", id, want, watch.Last)
		}
	}
}
