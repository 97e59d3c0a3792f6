package model

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
)

// Emergency is a group's in-progress emergency or imminent peril state, which
// outlives its calls. The record stays after a cancellation, to say who cancelled.
type Emergency struct {
	State policy.EmergencyState `cbor:"1,keyasint,omitempty"`
	By    ident.User            `cbor:"2,keyasint,omitempty"`
	Until Instant               `cbor:"3,keyasint,omitempty"` // timer TNG2
}

// Status returns the state as dynamic data shows it. A nil record is the normal state.
func (e *Emergency) Status() policy.Emergency {
	if e == nil {
		return policy.Emergency{}
	}
	return policy.Emergency{State: e.State, ModifiedBy: e.By}
}

// Alert is a user's outstanding emergency alert in a group. It does not put the
// group in the emergency state.
type Alert struct {
	Organization string `cbor:"1,keyasint,omitempty"`
	Location     string `cbor:"2,keyasint,omitempty"` // the report that came with it
	// RaisedIn is the regroup from which the alert was moved, if any.
	RaisedIn ident.Group `cbor:"3,keyasint,omitempty"`
}
