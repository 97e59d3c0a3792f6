package e2e

import (
	"cmp"
	"slices"

	"mcxd/internal/test/harness"
)

// This is the model of affiliation for the property test. Positions are numbered along a line, and an area covers all
// positions up to its reach.

const (
	nowhere   = 0 // an unknown position, or no area
	lastPlace = 3
)

type modelGroup struct {
	id                           string
	deleted, disabled, otherOnly bool // otherOnly: it lacks the service
	members                      map[*modelUser]bool
	permitted, mandatory         int
}

type modelUser struct {
	id       string
	n2       int
	disabled bool
	implicit []*modelGroup
	devices  []*modelDevice
}

type modelDevice struct {
	*harness.Client
	user   *modelUser
	on     bool
	place  int
	joined map[*modelGroup]int // with the time of joining
}

type model struct {
	users  []*modelUser
	groups []*modelGroup
	clock  int
}

func beyond(place, reach int) bool { return reach != nowhere && place > reach }

func (d *modelDevice) mayStay(g *modelGroup) bool {
	return !d.user.disabled && !g.deleted && !g.disabled && !g.otherOnly &&
		g.members[d.user] && !beyond(d.place, g.mandatory)
}

func (d *modelDevice) mayJoin(g *modelGroup) bool {
	hasArea := g.permitted != nowhere || g.mandatory != nowhere
	return d.mayStay(g) && !beyond(d.place, g.permitted) && (!hasArea || d.place != nowhere)
}

// held returns the user's groups, each with the time of its oldest affiliation.
func (u *modelUser) held() map[*modelGroup]int {
	held := map[*modelGroup]int{}
	for _, d := range u.devices {
		for g, since := range d.joined {
			held[g] = min(since, cmp.Or(held[g], since))
		}
	}
	return held
}

// publish replaces a device's affiliations.
func (m *model) publish(d *modelDevice, wanted []*modelGroup) {
	for g := range d.joined {
		if !slices.Contains(wanted, g) {
			delete(d.joined, g)
		}
	}
	m.add(d, wanted)
}

func (m *model) add(d *modelDevice, groups []*modelGroup) {
	for _, g := range groups {
		if held := d.user.held(); d.joined[g] == 0 && d.mayJoin(g) && (held[g] != 0 || len(held) < d.user.n2) {
			m.clock++
			d.joined[g] = m.clock
		}
	}
}

func (d *modelDevice) logOff() {
	d.on, d.place = false, nowhere
	clear(d.joined)
}

// enforce ends the affiliations that policy no longer allows, and then the newest that exceed N2.
func (m *model) enforce() {
	for _, u := range m.users {
		u.drop(func(d *modelDevice, g *modelGroup) bool { return !d.mayStay(g) })
		for held := u.held(); len(held) > u.n2; held = u.held() {
			newest := slices.MaxFunc(m.groups, func(a, b *modelGroup) int { return held[a] - held[b] })
			u.drop(func(_ *modelDevice, g *modelGroup) bool { return g == newest })
		}
	}
}

func (u *modelUser) drop(match func(*modelDevice, *modelGroup) bool) {
	for _, d := range u.devices {
		for g := range d.joined {
			if match(d, g) {
				delete(d.joined, g)
			}
		}
	}
}

// views returns the state of each user and each group, by its ID.
func (m *model) views() map[string]harness.State {
	views := map[string]harness.State{}
	for _, g := range m.groups {
		views[g.id] = harness.State{}
	}
	for _, u := range m.users {
		views[u.id] = harness.State{}
		for _, d := range u.devices {
			for g := range d.joined {
				views[u.id][d.ID] = append(views[u.id][d.ID], g.id)
				views[g.id][u.id] = append(views[g.id][u.id], d.ID)
			}
		}
	}
	return views
}
