package flow

import (
	"cmp"

	"mcxd/internal/conformance/ua"
)

var authorisationForms = map[string]form{
	"REGISTER": func(r *run, d *device, a *arguments) *ua.Message {
		return d.Register(r.token(d, a.take("token")))
	},
	"REGISTER third-party": thirdPartyRegister,
	"PUBLISH authorisation": func(r *run, d *device, a *arguments) *ua.Message {
		return d.Authorise(r.token(d, a.take("token")))
	},
	"PUBLISH log-off": func(_ *run, d *device, _ *arguments) *ua.Message {
		return d.Publish("poc-settings").Set("Expires", "0").Set("SIP-If-Match", d.etags["poc-settings"])
	},
}

// thirdPartyRegister builds the REGISTER of an S-CSCF, which the device's socket sends.
func thirdPartyRegister(r *run, d *device, a *arguments) *ua.Message {
	own := d.Register(r.token(d, a.take("token"))).Set("P-Asserted-Identity", "").
		Set("Contact", "<sip:"+d.name+"@ue.invalid>"+d.Service.FeatureTags())
	accepted := ua.Parse(own.String()).SetParts()
	accepted.Start = "SIP/2.0 200 OK"
	bodies := map[string]ua.Part{
		"register": {Type: "message/sip", Body: own.String()},
		"response": {Type: "message/sip", Body: accepted.String()},
		"service-info": {
			Type: "application/3gpp-ims+xml",
			Body: `<ims-3gpp version="1"><service-info>mcx</service-info></ims-3gpp>`,
		},
	}
	var parts []ua.Part
	for _, name := range list(cmp.Or(a.take("body"), "none")) {
		parts = append(parts, lookUp(r, "body", bodies, name))
	}
	return d.Register("").SetParts(parts...).Set("P-Asserted-Identity", "").Set("Call-ID", ua.Unique()).
		Set("From", "<sip:scscf.ims.example>;tag="+ua.Unique()).
		Set("Contact", "<sip:"+d.Addr.String()+";transport="+string(d.Transport[:3])+">")
}
