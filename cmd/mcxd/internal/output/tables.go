package output

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"mcxd/internal/admin"
	"mcxd/internal/peering"
)

// Users returns a row for each user.
func Users(users []admin.User) Table {
	return tabulate("USER NAME STATE GROUPS DEVICES PASSWORD", users, func(u *admin.User) []string {
		return []string{
			string(u.ID), u.Name, state(u.Disabled), strconv.Itoa(len(u.Groups)), strconv.Itoa(len(u.Devices)),
			either(u.PasswordSet, "set", ""),
		}
	})
}

func state(disabled bool) string { return either(disabled, "disabled", "enabled") }

// User returns the fields of one user, and a row for each of its clients.
func User(u admin.User) Table {
	n2 := "no limit"
	if u.N2 != nil {
		n2 = strconv.Itoa(*u.N2)
	}
	table := Table{
		{"User", string(u.ID)}, {"Name", u.Name}, {"State", state(u.Disabled)}, {"Services", ids(u.Services)},
		{"Rights", ids(u.Rights)}, {"N2", n2}, {"Groups", ids(u.Groups)},
		{"Password", either(u.PasswordSet, "set", "")},
	}
	if len(u.Devices) == 0 {
		return table
	}
	const heading = "SERVICE CLIENT CONTACT AFFILIATED ALIASES POSITION"
	return slices.Concat(table, Table{nil}, tabulate(heading, u.Devices, func(d *admin.Device) []string {
		var position string
		if d.Position != nil {
			position = point(d.Position.Point) + " at " + d.Position.At.Format(time.RFC3339)
		}
		groups := join(d.Affiliations, func(a admin.Affiliation) string { return string(a.Group) })
		return []string{d.Service, string(d.Client), d.Contact, groups, ids(d.Aliases), position}
	}))
}

func point(p admin.Point) string { return fmt.Sprintf("%.5f,%.5f", p.Lat, p.Lon) }

// Groups returns a row for each group. AFFILIATED is the largest count among its services.
func Groups(groups []admin.Group) Table {
	return tabulate("GROUP NAME KIND MEMBERS AFFILIATED STATE", groups, func(g *admin.Group) []string {
		affiliated, states := 0, []string{either(g.Disabled, "disabled", ""), regroup(g)}
		for _, s := range g.Services {
			affiliated = max(affiliated, s.Affiliated)
			states = append(states, string(s.Emergency.State), either(s.CallOngoing, "call", ""))
		}
		slices.Sort(states)
		states = slices.DeleteFunc(slices.Compact(states), func(s string) bool { return s == "" })
		return []string{
			string(g.ID), g.Name, string(g.Kind), strconv.Itoa(g.MemberCount), strconv.Itoa(affiliated), ids(states),
		}
	})
}

func regroup(g *admin.Group) string {
	switch r := g.Regroup; {
	case r == nil:
		return ""
	case r.ID != g.ID:
		return "regrouped into " + string(r.ID)
	case len(r.Constituents) == 0:
		return "regroup of users"
	default:
		return "regroup of " + ids(r.Constituents)
	}
}

// Group returns the fields of one group, and a row for each of its services.
func Group(g admin.Group) Table {
	limit := either(g.MaxMembers > 0, " of at most "+strconv.Itoa(g.MaxMembers), "")
	table := Table{
		{"Group", string(g.ID)}, {"Name", g.Name}, {"Kind", string(g.Kind)}, {"State", state(g.Disabled)},
		{"Members", strconv.Itoa(g.MemberCount) + limit},
		{"Dispatchers", ids(g.Dispatchers)}, {"Regroup", regroup(&g)},
		{"Permitted area", join(g.Permitted, shape)}, {"Mandatory area", join(g.Mandatory, shape)}, nil,
	}
	const heading = "SERVICE PRIORITY TYPE PROTECTS AFFILIATED EMERGENCY ALERTS CALL"
	return append(table, tabulate(heading, g.Services, func(s *admin.GroupService) []string {
		return []string{
			s.Service, strconv.Itoa(int(s.Priority)), either(s.Prearranged, "prearranged", "chat"),
			strings.TrimSpace(either(s.ProtectMedia, "media", "") + either(s.ProtectControl, " control", "")),
			strconv.Itoa(s.Affiliated), string(s.Emergency.State), ids(s.Alerts), either(s.CallOngoing, "ongoing", ""),
		}
	})...)
}

func shape(s admin.Shape) string {
	text := "polygon " + strings.ReplaceAll(join(s.Polygon, point), ", ", " ")
	if a := s.Arc; a != nil {
		text = fmt.Sprintf("%.0f m round %s", a.Radius, point(a.Center)) +
			either(a.Included < 360, fmt.Sprintf(" for %g degrees from %g", a.Included, a.Offset), "")
	}
	return text + either(len(s.Holes) > 0, " without ("+join(s.Holes, shape)+")", "")
}

// Members returns a row for each member.
func Members(members []admin.Member) Table {
	return tabulate("MEMBER NAME PRIORITY AFFILIATED", members, func(m *admin.Member) []string {
		return []string{string(m.User), m.Name, strconv.Itoa(int(m.Priority)), ids(m.Affiliated)}
	})
}

// Partners returns a row for each hop.
func Partners(hops []peering.Health) Table {
	return tabulate("DOMAIN ROLE HOP STATE SINCE REASON", hops, func(h *peering.Health) []string {
		reason := h.Reason
		if !h.RetryAt.IsZero() {
			reason += "; requests resume at " + h.RetryAt.Format(time.RFC3339)
		}
		return []string{h.Domain, string(h.Role), string(h.Hop), string(h.State), h.Since.Format(time.RFC3339), reason}
	})
}

// Outcome sums up a batch.
func Outcome(o admin.Outcome) Table {
	row := func(kind string, t admin.Tally) []string {
		return []string{kind, fmt.Sprintf("%d created, %d changed, %d unchanged", t.Created, t.Changed, t.Unchanged)}
	}
	table := Table{row("Users", o.Users), row("Groups", o.Groups)}
	for _, id := range o.NewGroups {
		table = append(table, []string{"New", id})
	}
	for _, warning := range o.Warnings {
		table = append(table, []string{"Warning", warning.Message})
	}
	if o.DryRun {
		table = append(table, []string{"This was a dry run: nothing was stored."})
	}
	return table
}

// Findings returns a line for each finding, in the form that editors and CI systems read.
func Findings(file, severity string, findings []admin.Finding) (table Table) {
	for _, f := range findings {
		table = append(table, Line("%s:%d: %s: %s", file, f.Line, severity, f.Message)...)
	}
	return table
}
