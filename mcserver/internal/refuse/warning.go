package refuse

import (
	"errors"
	"fmt"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/sip"
)

// Warning is a status code with its warning text, if it has one.
type Warning struct {
	Status int
	Text   string
}

// Statuses for which the standard has no warning text. No 503 of a procedure has a Retry-After, which would
// make a proxy stop sending the requests of all its users (RFC 3261 21.5.4).
var (
	Forbidden          = Warning{403, ""}
	Unavailable        = Warning{480, ""}
	NotAcceptable      = Warning{488, ""}
	ServiceUnavailable = Warning{503, ""}
)

// The warnings of TS 24.379 4.4, in the standard's spelling.
var (
	AuthorisationFailed = Warning{403, "101 service authorisation failed"}
	TooManyAffiliations = Warning{486, "102 too many simultaneous affiliations"}
	TooManyCalls        = Warning{486, "103 maximum simultaneous MCPTT group calls reached"}
	RequiredAbsent      = Warning{480,
		"112 group call abandoned due to required group members not part of the group session"}
	NoGroupDocument        = Warning{404, "113 group document does not exist"}
	CannotRetrieve         = Warning{503, "114 unable to retrieve group document"}
	GroupDisabled          = Warning{403, "115 group is disabled"}
	NotMember              = Warning{403, "116 user is not part of the MCPTT group"}
	IsPrearrangedGroup     = Warning{404, "117 the group identity indicated in the request is a prearranged group"}
	IsChatGroup            = Warning{404, "118 the group identity indicated in the request is a chat group"}
	MayNotInitiate         = Warning{403, "119 user is not authorised to initiate the group call"}
	NotAffiliated          = Warning{403, "120 user is not affiliated to this group"}
	MayNotJoin             = Warning{403, "121 user is not authorised to join the group call"}
	TooManyParticipants    = Warning{486, "122 too many participants"}
	SessionExists          = Warning{200, "123 MCPTT session already exists"}
	NoSuchCall             = Warning{404, "137 the indicated group call does not exist"}
	MayNotSubscribeToCall  = Warning{403, "138 subscription of conference events not allowed"}
	CannotDecrypt          = Warning{403, "140 unable to decrypt XML content"}
	UserUnknown            = Warning{404, "141 user unknown to the participating function"}
	NoControllingFunction  = Warning{404, "142 unable to determine the controlling function"}
	GroupRegrouped         = Warning{403, "148 group is regrouped"}
	InvalidCombination     = Warning{403, "150 invalid combinations of data received in MIME body"}
	MayNotCreateRegroup    = Warning{403, "160 user not authorised to request creation of a regroup"}
	MayNotRemoveRegroup    = Warning{403, "161 user not authorised to request removal of a regroup"}
	NoSuchRegroup          = Warning{403, "163 the group identity indicated in the request does not exist"}
	RegroupIDInUse         = Warning{403, "165 group ID for regroup already in use"}
	ConstituentInEmergency = Warning{403, "166 constituent group is in an emergency call state"}
	NoCallOnPreconfigured  = Warning{403, "167 call is not allowed on the preconfigured group"}
	NoAlertOnPreconfigured = Warning{403, "168 alert is not allowed on the preconfigured group"}
	RegroupInEmergency     = Warning{403, "169 user is not authorised to remove regroup in an emergency state"}
	MayNotBind             = Warning{403, "176 user not authorized to request for binding/unbinding " +
		"of a functional alias with the MCPTT group(s) for the MCPTT user"}
	NoBindingTarget = Warning{403, "177 unable to determine target functional alias or group " +
		"for creating/removing a binding information for the MCPTT user"}
	OtherAliasBound = Warning{403,
		"178 MCPTT group binding already exists with other functional alias for the MCPTT user"}
	NotWithPartner    = Warning{403, "179 service not authorized with the interconnected system"}
	NotByPartner      = Warning{403, "180 service not authorized by the interconnected system"}
	MayNotChangeAlias = Warning{403, "201 user not authorized to change the functional alias status"}
)

// In returns the warning as a service words it. Three warnings exist only in MCPTT.
func (w Warning) In(svc service.ID) Warning {
	if svc != service.MCPTT && (w == ConstituentInEmergency || w == RegroupInEmergency || w == MayNotChangeAlias) {
		return Warning{Status: w.Status}
	}
	return Warning{w.Status, strings.ReplaceAll(w.Text, service.MCPTT.Names().Title, svc.Names().Title)}
}

// Because returns the refusal of a user's request. user is empty if it is not known.
func (w Warning) Because(user ident.User, r Reason) *sip.Refusal {
	return &sip.Refusal{
		Status: w.Status, Warning: w.Text,
		Cause: r.Text, Rule: string(r.Rule), User: string(user), Group: string(r.Group),
	}
}

// TooManyClients refuses one more client of a user.
func TooManyClients(svc service.ID, user ident.User, limit int) error {
	w := Warning{486, fmt.Sprintf("%d maximum number of service authorizations reached", svc.Names().TooManyDevices)}
	return w.Because(user, New("", RuleClientLimit, "%s may have %d devices at once: log one off first", user, limit))
}

// BadBody refuses a request whose body could not be read. Only a malformed one gets 400.
func BadBody(err error) error {
	switch {
	case errors.Is(err, sipbody.ErrEncrypted):
		return CannotDecrypt.Because("", Reason{Rule: RuleXMLProtection, Text: err.Error()})
	case errors.Is(err, errors.ErrUnsupported):
		return sip.Refuse(403, "%v", err)
	}
	return sip.Refuse(400, "%v", err)
}

// MissingBody refuses a request that lacks the body that its procedure needs.
func MissingBody(mediaType string) error {
	return sip.Refuse(415, "there is no %s body", mediaType).With("Accept", mediaType+", multipart/mixed")
}

// AliasAcrossSystems refuses a request that would use a functional alias in a partner system.
func AliasAcrossSystems(user ident.User, group ident.Group) error {
	return NotWithPartner.Because(user, New(group, RulePartner, "functional aliases do not cross systems"))
}

// ToPartner refuses a partner's request. The owning server of a group sends no
// warning about members (TS 24.379 9.2.2.3.3).
func ToPartner(user ident.User, r Reason) error {
	if r.Rule == RulePartner {
		return NotWithPartner.Because(user, r)
	}
	return Forbidden.Because(user, r)
}
