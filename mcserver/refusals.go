package mcserver

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/sip"
)

// warning is a status with its text from TS 24.379 4.4. The spelling is the standard's.
type warning struct {
	status int
	text   string
}

var (
	forbidden   = warning{403, ""}
	unavailable = warning{480, ""}

	authorisationFailed    = warning{403, "101 service authorisation failed"}
	tooManyAffiliations    = warning{486, "102 too many simultaneous affiliations"}
	noGroupDocument        = warning{404, "113 group document does not exist"}
	groupDisabled          = warning{403, "115 group is disabled"}
	notAffiliated          = warning{403, "120 user is not affiliated to this group"}
	cannotDecrypt          = warning{403, "140 unable to decrypt XML content"}
	userUnknown            = warning{404, "141 user unknown to the participating function"}
	groupRegrouped         = warning{403, "148 group is regrouped"}
	invalidCombination     = warning{403, "150 invalid combinations of data received in MIME body"}
	mayNotCreateRegroup    = warning{403, "160 user not authorised to request creation of a regroup"}
	mayNotRemoveRegroup    = warning{403, "161 user not authorised to request removal of a regroup"}
	noSuchRegroup          = warning{403, "163 the group identity indicated in the request does not exist"}
	regroupIDInUse         = warning{403, "165 group ID for regroup already in use"}
	constituentInEmergency = warning{403, "166 constituent group is in an emergency call state"}
	noAlertOnPreconfigured = warning{403, "168 alert is not allowed on the preconfigured group"}
	regroupInEmergency     = warning{403, "169 user is not authorised to remove regroup in an emergency state"}
	mayNotBind             = warning{403, "176 user not authorized to request for binding/unbinding of a functional alias with the MCPTT group(s) for the MCPTT user"}
	noBindingTarget        = warning{403, "177 unable to determine target functional alias or group for creating/removing a binding information for the MCPTT user"}
	otherAliasBound        = warning{403, "178 MCPTT group binding already exists with other functional alias for the MCPTT user"}
	mayNotChangeAlias      = warning{403, "201 user not authorized to change the functional alias status"}
)

// in gives the warning as another service words it. Three are MCPTT's alone.
func (w warning) in(svc service.ID) warning {
	if svc != service.MCPTT && (w == constituentInEmergency || w == regroupInEmergency || w == mayNotChangeAlias) {
		return warning{status: w.status}
	}
	return warning{w.status, strings.ReplaceAll(w.text, service.MCPTT.Names().Title, svc.Names().Title)}
}

// because gives the refusal of a user's request, for a reason.
func (w warning) because(user ident.User, v verdict) *sip.Refusal {
	return &sip.Refusal{Status: w.status, Warning: w.text, Cause: v.reason, Rule: string(v.rule), User: string(user), Group: string(v.group)}
}

func tooManyDevices(svc service.ID, user ident.User, limit int) *sip.Refusal {
	w := warning{486, fmt.Sprintf("%d maximum number of service authorizations reached", svc.Names().TooManyDevices)}
	return w.because(user, objection("", ruleDevices, "%s may have %d devices at once: log one off first", user, limit))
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
	if lifetime, stated := r.Expires(); stated && (lifetime == 0 || lifetime == sipbody.Forever) {
		return nil
	}
	return sip.Refuse(423, "Expires must be %d, or 0", uint32(sipbody.Forever)).With("Min-Expires", strconv.FormatUint(sipbody.Forever, 10))
}
