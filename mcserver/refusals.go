package mcserver

import (
	"errors"
	"fmt"
	"strconv"

	"mcxd/internal/ident"
	"mcxd/internal/service"
	"mcxd/internal/sipbody"
	"mcxd/sip"
)

// warning is a status with its text from TS 24.379 4.4. The spelling is the standard's.
type warning struct {
	status int
	text   string
}

var (
	forbidden           = warning{403, ""}
	authorisationFailed = warning{403, "101 service authorisation failed"}
	cannotDecrypt       = warning{403, "140 unable to decrypt XML content"}
	userUnknown         = warning{404, "141 user unknown to the participating function"}
)

// because gives the refusal of a user's request, for a reason.
func (w warning) because(user ident.User, v verdict) *sip.Refusal {
	return &sip.Refusal{Status: w.status, Warning: w.text, Cause: v.reason, Rule: string(v.rule), User: string(user), Group: string(v.group)}
}

func tooManyDevices(svc service.ID, user ident.User, limit int) *sip.Refusal {
	w := warning{486, fmt.Sprintf("%d maximum number of service authorizations reached", svc.Names().TooManyDevices)}
	return w.because(user, objection("", ruleDevices, "%s may have %d devices at once: log one off first", user, limit))
}

// lacksRight names the profile element that would allow the request.
func lacksRight(user ident.User, element string) verdict {
	return objection("", ruleNoRight, "the user profile of %s does not have <%s>", user, element)
}

// badBody refuses a body that could not be read.
func badBody(err error) *sip.Refusal {
	if errors.Is(err, sipbody.ErrEncrypted) {
		return cannotDecrypt.because("", verdict{rule: "xml-protection", reason: err.Error()})
	}
	return sip.Refuse(400, "%v", err)
}

// checkForever is the Expires rule of affiliation: 4294967295, or 0 to end it.
func checkForever(r *sip.Request) error {
	if lifetime, stated := r.Expires(); stated && (lifetime == 0 || lifetime == forever) {
		return nil
	}
	return sip.Refuse(423, "Expires must be %d, or 0", uint32(forever)).With("Min-Expires", strconv.FormatUint(forever, 10))
}
