package flow

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"mcxd/internal/conformance/ua"
)

// warnings holds the texts of TS 24.379 4.4.
var warnings = map[string]string{
	"101": "service authorisation failed",
	"102": "too many simultaneous affiliations",
	"103": "maximum simultaneous MCPTT group calls reached",
	"112": "group call abandoned due to required group members not part of the group session",
	"113": "group document does not exist",
	"115": "group is disabled",
	"116": "user is not part of the MCPTT group",
	"117": "the group identity indicated in the request is a prearranged group",
	"118": "the group identity indicated in the request is a chat group",
	"119": "user is not authorised to initiate the group call",
	"120": "user is not affiliated to this group",
	"121": "user is not authorised to join the group call",
	"122": "too many participants",
	"123": "MCPTT session already exists",
	"137": "the indicated group call does not exist",
	"138": "subscription of conference events not allowed",
	"140": "unable to decrypt XML content",
	"141": "user unknown to the participating function",
	"148": "group is regrouped",
	"149": "SIP INFO request pending",
	"150": "invalid combinations of data received in MIME body",
	"160": "user not authorised to request creation of a regroup",
	"161": "user not authorised to request removal of a regroup",
	"163": "the group identity indicated in the request does not exist",
	"164": "maximum number of service authorizations reached",
	"165": "group ID for regroup already in use",
	"166": "constituent group is in an emergency call state",
	"167": "call is not allowed on the preconfigured group",
	"168": "alert is not allowed on the preconfigured group",
	"169": "user is not authorised to remove regroup in an emergency state",
	"176": "user not authorized to request for binding/unbinding of a functional alias " +
		"with the MCPTT group(s) for the MCPTT user",
	"177": "unable to determine target functional alias or group " +
		"for creating/removing a binding information for the MCPTT user",
	"178": "MCPTT group binding already exists with other functional alias for the MCPTT user",
	"201": "user not authorized to change the functional alias status",
}

// renumbered holds the warnings that have another number outside MCPTT.
var renumbered = map[ua.Service]map[string]string{"mcvideo": {"164": "166"}, "mcdata": {"164": "228"}}

// onlyMCPTT lists the warnings that the other services lack. They send the cause alone.
var onlyMCPTT = []string{"166", "169", "201"}

// wording changes a text of MCPTT's into the service's own.
func wording(svc ua.Service, text string) string {
	if svc == "mcptt" {
		return text
	}
	return strings.NewReplacer("MCPTT", svc.Title(), "SIP INFO", "SIP-INFO").Replace(text)
}

func (r *run) expectResponse(m []string) {
	d, status, warning := r.device(m[0]), r.number(m[1]), m[2]
	s := d.sent
	if d.sent = nil; s == nil {
		r.Fatalf("the device has sent no request")
	}
	got := s.answer
	if got == nil {
		got = d.Await("response", func(got *ua.Message) bool { return got.Status() != 0 })
	}
	if got.Status() != status {
		r.Fatalf("got:\n%s", got)
	}
	if s.request == nil { // it was HTTP
		r.compare(d, got, nil)
		return
	}
	r.compare(d, got, map[string]string{"info": infoLine(d.Service, r.collect(d, got))})
	if fault := responseFault(d.Service, s.request, got, warning); fault != "" {
		r.Fatalf("the response %s:\n%s", fault, got)
	}
	if s.then != nil {
		s.then(got)
	}
	if etag := got.Get("SIP-ETag"); etag != "" {
		d.etags[s.request.Get("Event")] = etag
	}
	if status == 200 && s.watch != nil {
		s.watch.Subscription = d.Subscribed(s.request.Get("Event"), got)
		d.watches = append(d.watches, s.watch)
	}
}

// infoLine returns the values of an info body as name=value, in order of name.
func infoLine(svc ua.Service, parts []ua.Part) string {
	var words []string
	for _, p := range parts {
		values, _ := svc.ReadInfo(p.Body) // another part has none
		for name, value := range values {
			words = append(words, name+"="+value)
		}
	}
	slices.Sort(words)
	return strings.Join(words, " ")
}

// responseFault checks the rules for every response of its kind. It returns the broken one, or "".
func responseFault(svc ua.Service, request, got *ua.Message, warning string) string {
	const prefix = "399 " + ua.Domain + ` "`
	number := cmp.Or(renumbered[svc][warning], warning)
	standard := fmt.Sprintf(`%s%s %s"`, prefix, number, wording(svc, warnings[warning]))
	published := got.Status() == 200 && request.Method() == "PUBLISH"
	switch {
	case got.Get("Call-ID") != request.Get("Call-ID") || got.CSeq() != request.CSeq():
		return "is for another request"
	case warning == "relayed":
	case svc != "mcptt" && slices.Contains(onlyMCPTT, warning):
		if len(got.All("Warning")) != 1 || strings.Contains(got.Get("Warning"), warnings[warning]) {
			return "must have one Warning, with the cause"
		}
	case warning != "" && (got.Get("Warning") != standard || len(got.All("Warning")) != 2 && got.Status() != 200):
		return "does not have the Warning " + standard + " and then one with the cause"
	case got.Status() == 401 && got.Get("WWW-Authenticate") == "":
		return "has no challenge"
	case got.Status() >= 400 && got.Status() != 401 && !strings.HasPrefix(got.Get("Warning"), prefix):
		return "has no Warning that says why"
	case published && request.Get("Expires") != "" && got.Get("Expires") != request.Get("Expires"):
		return "does not grant the lifetime that was asked for"
	case published && got.Get("Expires") != "0" && got.Get("SIP-ETag") == "":
		return "has no SIP-ETag"
	}
	return ""
}

// compare checks a message against the | lines of the step. Each is a header, or one
// of a few other names, with a pattern. A leading ! says that it must not match.
func (r *run) compare(d *device, got *ua.Message, more map[string]string) {
	over := string(got.Over)
	if got.Accepted {
		over = "new " + over
	}
	values := map[string]string{
		"line": got.Start, "body": got.Body, "over": over, "under 4000 bytes": fmt.Sprint(len(got.String()) < 4000),
	}
	maps.Copy(values, more)
	for line := range strings.Lines(r.block(d)) {
		name, pattern, _ := strings.Cut(line, ":")
		name, negated := strings.CutPrefix(name, "!")
		value, special := values[name]
		if !special {
			value = strings.Join(got.All(name), ", ")
		}
		if ua.Match(lineBreaks(strings.TrimSpace(pattern)), value) == negated {
			r.Fatalf("%q does not hold for (by %s):\n%s", strings.TrimSpace(line), over, got)
		}
	}
}

// collect checks the names in a message's bodies, and keeps them.
func (r *run) collect(d *device, got *ua.Message) []ua.Part {
	parts, err := got.Parts()
	for _, p := range parts {
		err = cmp.Or(err, d.Service.CheckBody(p))
	}
	if err != nil {
		r.Fatalf("%v, in:\n%s", err, got)
	}
	r.bodies = append(r.bodies, parts...)
	return parts
}

// expectMessage waits for the device's next MESSAGE. Its info must have exactly
// these values besides the user, and its other parts these types.
func (r *run) expectMessage(d *device, info map[string]string, types ...string) {
	got := d.Await("MESSAGE", func(got *ua.Message) bool { return got.Method() == "MESSAGE" })
	var (
		gotInfo  map[string]string
		gotTypes []string
	)
	for _, p := range r.collect(d, got) {
		if p.Type == d.Service.Type("info") {
			gotInfo, _ = d.Service.ReadInfo(p.Body) // collect has read it before
		} else {
			gotTypes = append(gotTypes, p.Type)
		}
	}
	accept := strings.ReplaceAll(strings.Join(got.All("Accept-Contact"), ","), "%3A", ":")
	switch info["request-uri"] = d.User; {
	case !maps.Equal(gotInfo, info) || fmt.Sprint(gotTypes) != fmt.Sprint(types):
		r.Fatalf("want the info %v and the parts %v, got:\n%s", info, types, got)
	case got.Get("P-Asserted-Service") != d.Service.ICSI():
		r.Fatalf("P-Asserted-Service is not the service's ICSI:\n%s", got)
	case !strings.Contains(accept, `*;+g.3gpp.icsi-ref="`+d.Service.ICSI()+`";require;explicit`):
		r.Fatalf("Accept-Contact does not require the service's ICSI:\n%s", got)
	}
	r.compare(d, got, nil)
}
