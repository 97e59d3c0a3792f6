// Package service describes the three MC services: MCPTT, MCVideo and MCData. They share their
// procedures and differ mostly in names, so each procedure is written once and looks up the Names
// of a service by its ID.
package service

import (
	"fmt"
	"strings"
)

// ID names a service. The values are stored, so they never change.
type ID uint8

// The services.
const (
	MCPTT ID = iota
	MCVideo
	MCData
)

// Count is the number of services, for arrays indexed by ID.
const Count = 3

// All lists the services.
var All = [Count]ID{MCPTT, MCVideo, MCData}

// Names holds what a service calls things on the wire.
type Names struct {
	Title      string // as in prose and in profile elements: MCPTT
	Prefix     string // as in SIP bodies and PSIs: mcptt
	ScopeWord  string // as in token scopes: the "ptt" of 3gpp:mc:ptt_service
	ICSI       string
	FeatureTag string

	InfoType, CommandType, LocationType string // MIME types
	InfoNS, PresenceNS, LocationNS      string
	PresencePrefix                      string // the customary prefix of PresenceNS

	RegroupType          string
	AliasNS, AliasPrefix string // of functional alias documents

	ProfileAUID, ProfileType, ProfileNS string

	// HasCalls is false for MCData, which therefore has no emergency state of a
	// group and no <additionalData>.
	HasCalls bool

	// TooManyDevices numbers the warning "maximum number of service
	// authorizations reached".
	TooManyDevices int
}

var table = [Count]Names{
	MCPTT:   row("MCPTT", "ptt", "urn:3gpp:mcptt:user-profile:1.0", 164),
	MCVideo: row("MCVideo", "video", "urn:3gpp:ns:mcvideo:user-profile:1.0", 166),
	MCData:  row("MCData", "data", "urn:3gpp:ns:mcdata:user-profile:1.0", 228),
}

func row(title, scopeWord, profileNS string, tooManyDevices int) Names {
	x := strings.ToLower(title)
	return Names{
		Title:          title,
		Prefix:         x,
		ScopeWord:      scopeWord,
		ICSI:           "urn:urn-7:3gpp-service.ims.icsi." + x,
		FeatureTag:     "+g.3gpp." + x,
		InfoType:       "application/vnd.3gpp." + x + "-info+xml",
		CommandType:    "application/vnd.3gpp." + x + "-affiliation-command+xml",
		LocationType:   "application/vnd.3gpp." + x + "-location-info+xml",
		InfoNS:         "urn:3gpp:ns:" + x + "Info:1.0",
		PresenceNS:     "urn:3gpp:ns:" + x + "PresInfo:1.0",
		LocationNS:     "urn:3gpp:ns:" + x + "LocationInfo:1.0",
		PresencePrefix: x + "PI10",
		RegroupType:    "application/vnd.3gpp." + x + "-regroup+xml",
		AliasNS:        "urn:3gpp:ns:" + x + "PresInfoFA:1.0",
		AliasPrefix:    x + "PIFA10",
		HasCalls:       scopeWord != "data",
		ProfileAUID:    "org.3gpp." + x + ".user-profile",
		ProfileType:    "application/vnd.3gpp." + x + "-user-profile+xml",
		ProfileNS:      profileNS,
		TooManyDevices: tooManyDevices,
	}
}

// Names returns the service's row. Callers must not change it.
func (id ID) Names() *Names { return &table[id] }

// String returns the lower-case name: mcptt, mcvideo or mcdata.
func (id ID) String() string { return table[id].Prefix }

// Parse finds a service by its name, in any letter case.
func Parse(name string) (ID, error) {
	for _, id := range All {
		if strings.EqualFold(name, id.String()) {
			return id, nil
		}
	}
	return 0, fmt.Errorf("unknown service %q: use mcptt, mcvideo or mcdata", name)
}

// ByICSI finds the service of an ICSI or of one of its sub-services, such as
// MCData's ".sds".
func ByICSI(icsi string) (ID, bool) {
	icsi = strings.ToLower(strings.TrimSpace(icsi))
	for _, id := range All {
		if rest, ok := strings.CutPrefix(icsi, table[id].ICSI); ok && (rest == "" || rest[0] == '.') {
			return id, true
		}
	}
	return 0, false
}
