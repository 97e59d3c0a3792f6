package flow

import (
	"cmp"
	"maps"

	"mcxd/internal/conformance/ua"
)

var alertSteps = []kind{
	on(`(\S+) <- MESSAGE notice (\S+)(.*)`, func(r *run, m []string) {
		a := r.parse(m[2])
		r.expectIndicators(r.device(m[0]), m[1], a, map[string]string{"mc-org": a.take("organization")})
	}),
	on(`(\S+) <- MESSAGE receipt (\S+)(.*)`, (*run).expectReceipt),
}

var alertForms = map[string]form{
	"MESSAGE indicators": func(r *run, d *device, a *arguments) *ua.Message {
		info := indicators(a)
		info["request-uri"], info["client-id"] = uri(r.word(a)), d.ID
		return d.Request("MESSAGE", append([]ua.Part{d.Service.InfoWith(info)}, r.reportIn(d, a)...)...).
			Add("Accept-Contact", `*;+g.3gpp.icsi-ref="`+d.Service.ICSI()+`";require;explicit`)
	},
}

// indicators consumes the options that are values of an info body.
func indicators(a *arguments) map[string]string {
	info := map[string]string{
		"alert-ind": a.take("alert"), "emergency-ind": a.take("emergency"), "imminentperil-ind": a.take("peril"),
	}
	for option, name := range map[string]string{"from": "calling-user-id", "originated-by": "originated-by"} {
		if user := a.take(option); user != "" {
			info[name] = uri(user)
		}
	}
	return info
}

// reportIn returns the location report of the option at=, if there is one.
func (r *run) reportIn(d *device, a *arguments) []ua.Part {
	if at := a.take("at"); at != "" {
		return []ua.Part{d.Service.Report(r.position(at))}
	}
	return nil
}

func (r *run) expectReceipt(m []string) {
	d, a := r.device(m[0]), r.parse(m[2])
	more := map[string]string{"client-id": d.ID}
	if a.options["alert"] != "" {
		more["alert-ind-rcvd"] = "true"
	}
	if cmp.Or(a.options["emergency"], a.options["peril"]) != "" {
		more["emergency-ind-rcvd"] = "true"
	}
	r.expectIndicators(d, m[1], a, more)
}

func (r *run) expectIndicators(d *device, group string, a *arguments, more map[string]string) {
	info := indicators(a)
	maps.Copy(info, more)
	maps.DeleteFunc(info, func(_, value string) bool { return value == "" })
	info["calling-group-id"] = uri(group)
	report := r.reportIn(d, a)
	if report == nil {
		r.expectMessage(d, info)
		return
	}
	r.expectMessage(d, info, report[0].Type)
	if got, err := ua.Unindented(r.bodies[len(r.bodies)-1].Body); err != nil || got != report[0].Body {
		r.Fatalf("want the location %s\ngot %s (%v)", report[0].Body, got, err)
	}
}
