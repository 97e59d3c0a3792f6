package mcserver

import (
	"iter"
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// scoped is an ID within one service, such as "mcptt sip:ana@mc.example". It
// is the key of stored records.
type scoped[ID ~string] string

func scope[ID ~string](svc service.ID, id ID) scoped[ID] {
	return scoped[ID](svc.String() + " " + string(id))
}

func (k scoped[ID]) split() (service.ID, ID) {
	name, id, _ := strings.Cut(string(k), " ")
	svc, _ := service.Parse(name)
	return svc, ID(id)
}

type (
	userKey  = scoped[ident.User]
	groupKey = scoped[ident.Group]
)

// user is one user's state in one service.
type user struct {
	Devices []device `cbor:"1,keyasint"` // the oldest first
}

// device is one client of a user: the binding of TS 24.379 7.3, with what hangs on it.
type device struct {
	ID ident.Client `cbor:"1,keyasint"`
	// Endpoint is zero for a client that only somebody else has named so far.
	Endpoint sip.Endpoint `cbor:"2,keyasint"`
	// Authorised is false for a client that has only affiliated, as one may
	// whose SIP identity is known to be the user's.
	Authorised   bool              `cbor:"3,keyasint,omitempty"`
	Settings     *sipbody.Settings `cbor:"4,keyasint,omitempty"`
	Affiliations []affiliation     `cbor:"5,keyasint,omitempty"` // the oldest first
	Published    lastPublish       `cbor:"6,keyasint"`
	// Inside lists the fenced groups whose area the client was last found in.
	Inside []ident.Group `cbor:"7,keyasint,omitempty"`

	Aliases []activation `cbor:"8,keyasint,omitempty"`
	// Offered lists the aliases of its last PUBLISH that it could take over.
	Offered          []ident.URI `cbor:"9,keyasint,omitempty"`
	AliasesPublished lastPublish `cbor:"10,keyasint,omitzero"`

	// Leaving lists the partners' groups from which it is deaffiliating.
	Leaving []ident.Group `cbor:"11,keyasint,omitempty"`
	// Visiting marks a client of a partner's user, which has nothing but affiliations.
	Visiting bool `cbor:"12,keyasint,omitempty"`
}

type affiliation struct {
	Group ident.Group   `cbor:"1,keyasint"`
	Since store.Instant `cbor:"2,keyasint"`
	// Derived marks a regroup to which the device counts as affiliated without
	// having asked. That is outside N2, and no PUBLISH can end it.
	Derived bool `cbor:"3,keyasint,omitempty"`
	// Lowered says that this regroup protects less than the device's constituent.
	Lowered bool `cbor:"4,keyasint,omitempty"`
	// Remote is set for a partner's group: affiliating until its owner lists the client.
	Remote sipbody.Status `cbor:"5,keyasint,omitempty"`
}

// lastPublish is the latest PUBLISH of one kind for a device, which a NOTIFY answers.
type lastPublish struct {
	// At rises with each PUBLISH for any of the user's devices.
	At  store.Instant `cbor:"1,keyasint,omitempty"`
	PID string        `cbor:"2,keyasint,omitempty"`
	By  ident.User    `cbor:"3,keyasint,omitempty"` // empty for the user itself
}

func (a affiliation) derived() bool { return a.Derived }

func (d *device) reachable() bool { return d.Endpoint.Identity.URI != "" }

// groups lists the groups to which the device is affiliated in its own right.
func (d *device) groups() []ident.Group {
	groups := make([]ident.Group, 0, len(d.Affiliations))
	for _, a := range d.Affiliations {
		if !a.Derived {
			groups = append(groups, a.Group)
		}
	}
	return groups
}

// affiliation gives the device's affiliation to a group, or nil.
func (d *device) affiliation(group ident.Group) *affiliation {
	for i := range d.Affiliations {
		if d.Affiliations[i].Group == group {
			return &d.Affiliations[i]
		}
	}
	return nil
}

// devices is empty for a user that has no record.
func (u *user) devices() []device {
	if u == nil {
		return nil
	}
	return u.Devices
}

// device gives the device of a client, or nil.
func (u *user) device(id ident.Client) *device {
	if at := slices.IndexFunc(u.devices(), func(d device) bool { return d.ID == id }); at >= 0 {
		return &u.Devices[at]
	}
	return nil
}

// boundTo reports whether one of the user's devices has the SIP identity.
func (u *user) boundTo(id sip.Identity) bool {
	return slices.ContainsFunc(u.devices(), func(d device) bool { return d.Endpoint.Identity == id })
}

// clientsIn lists the clients at which the user is affiliated to a group.
func (u *user) clientsIn(group ident.Group) []ident.Client {
	var clients []ident.Client
	for i := range u.devices() {
		if u.Devices[i].affiliation(group) != nil {
			clients = append(clients, u.Devices[i].ID)
		}
	}
	return clients
}

// lastPublished is the time of the user's latest PUBLISH.
func (u *user) lastPublished() (at store.Instant) {
	for i := range u.devices() {
		at = max(at, u.Devices[i].Published.At, u.Devices[i].AliasesPublished.At)
	}
	return at
}

// users is the table of users, with its indexes.
type users struct {
	*store.Table[userKey, user]
	byGroup    [service.Count]*store.Index[ident.Group, userKey, user]
	byAlias    *store.Index[scoped[ident.URI], userKey, user] // activated or offered
	byIdentity *store.Index[ident.URI, userKey, user]
}

func loadUsers(st *store.Store) (users, error) {
	table, err := store.NewTable[userKey, user](st, "user", nil)
	if err != nil {
		return users{}, err
	}
	loaded := users{
		Table: table,
		byAlias: store.NewIndex(table, func(key userKey, u *user) (aliases []scoped[ident.URI]) {
			named := u.activeAliases()
			for i := range u.Devices {
				named = append(named, u.Devices[i].Offered...)
			}
			for _, alias := range named {
				svc, _ := key.split()
				aliases = append(aliases, scope(svc, alias))
			}
			return aliases
		}),
		byIdentity: store.NewIndex(table, func(_ userKey, u *user) (uris []ident.URI) {
			for i := range u.Devices {
				if uri := u.Devices[i].Endpoint.Identity.URI; uri != "" {
					uris = append(uris, uri)
				}
			}
			return uris
		}),
	}
	for _, svc := range service.All {
		prefix := string(scope(svc, ident.User("")))
		loaded.byGroup[svc] = store.NewIndex(table, func(key userKey, u *user) (groups []ident.Group) {
			for i := 0; i < len(u.Devices) && strings.HasPrefix(string(key), prefix); i++ {
				groups = slices.Grow(groups, len(u.Devices[i].Affiliations))
				for _, a := range u.Devices[i].Affiliations {
					groups = append(groups, a.Group)
				}
			}
			return groups
		})
	}
	return loaded, nil
}

// in visits the users that are affiliated to a group, in order.
func (u *users) in(r store.Reader, svc service.ID, group ident.Group) iter.Seq2[userKey, *user] {
	return u.byGroup[svc].Find(r, group)
}
