package flow

import (
	"cmp"
	"maps"
	"strconv"
	"strings"

	"mcxd/internal/conformance/ua"
)

var exchangeSteps = []kind{
	on(`(\S+) -> keep-alive`, func(r *run, m []string) { r.write(r.device(m[0]), "\r\n\r\n") }),
	on(`(\S+) <- keep-alive`, func(r *run, m []string) {
		r.device(m[0]).Await("CRLF", func(got *ua.Message) bool { return got.Start == "" })
	}),
	on(`(\S+) -> raw(.*)`, (*run).sendRaw),
	on(`(\S+) -> ([A-Z]+)(.*)`, (*run).send),
	on(`(\S+) <- (\d{3})(?: (\S+))?`, (*run).expectResponse),
}

// form builds one kind of request. Its name is a method, or a method and a word.
type form func(r *run, d *device, a *arguments) *ua.Message

func forms() map[string]form {
	all := map[string]form{
		"OPTIONS": func(_ *run, d *device, _ *arguments) *ua.Message { return d.Request("OPTIONS") },
	}
	for _, family := range []map[string]form{
		authorisationForms, subscribeForms, affiliationForms, locationForms,
		regroupForms, alertForms, aliasForms, callForms,
	} {
		maps.Copy(all, family)
	}
	return all
}

// sent is a request that awaits its response.
type sent struct {
	request *ua.Message // nil for HTTP
	answer  *ua.Message // the response, if it is already in
	watch   *watch      // what a 200 to it starts
	then    func(response *ua.Message)
}

func (r *run) send(m []string) {
	d, name, a, known := r.device(m[0]), m[1], r.parse(m[2]), forms()
	if len(a.words) > 0 && known[name+" "+a.words[0]] != nil {
		name, a.words = name+" "+a.words[0], a.words[1:]
	}
	r.begin(d)
	request := lookUp(r, "request", known, name)(r, d, a)
	if len(a.words) > 0 {
		r.Fatalf("%s does not take %q", name, a.words)
	}
	if expires := a.take("expires"); expires != "" {
		request.Set("Expires", strings.TrimSuffix(expires, "none"))
	}
	r.override(d, request)
	if password := a.take("digest"); password != "" {
		signer := *d.Client
		if password != "yes" {
			signer.Password = password
		}
		signer.Authenticate(request, r.challenge(d))
	}
	d.sent.request = request
	r.write(d, r.edit(d, request))
}

// challenge fetches a nonce with a REGISTER from an unknown user.
func (r *run) challenge(d *device) *ua.Message {
	nobody := d.NewClient(d.Service, "nobody", "phone")
	return nobody.Do(nobody.Register(""), 401)
}

func (r *run) begin(d *device) {
	if d.sent != nil {
		r.Fatalf("no step has taken the response to the device's last request")
	}
	d.sent = &sent{}
}

func (r *run) write(d *device, text string) {
	if err := d.Write(text); err != nil {
		r.Fatalf("%v", err)
	}
}

// block returns the | lines of the step, as the lines of a message.
func (r *run) block(d *device) string {
	r.continued = true
	return r.expand(d, strings.Join(r.step.Load().block, "\r\n"))
}

// override applies the | lines: headers, and after an empty line a body.
func (r *run) override(d *device, request *ua.Message) {
	changes := ua.Parse(strings.TrimSuffix("-\r\n"+r.block(d), "\r\n"))
	for _, h := range changes.Headers {
		request.Set(h.Name, "")
	}
	for _, h := range changes.Headers {
		if h.Value != "" {
			request.Add(h.Name, h.Value)
		}
	}
	if changes.Body != "" {
		request.SetBody(changes.Body)
	}
}

// edit applies the ~ lines to a request's text, and corrects its Content-Length.
func (r *run) edit(d *device, request *ua.Message) string {
	copied := ua.Parse(request.String())
	head, body := strings.TrimSuffix(copied.Set("Content-Length", "{length}").String(), request.Body), request.Body
	for _, line := range r.step.Load().edits {
		old, replacement, ok := strings.Cut(lineBreaks(r.expand(d, line)), " =>")
		if !ok || !strings.Contains(head+body, old) {
			r.Fatalf("%q changes nothing in:\n%s", line, head+body)
		}
		replace := strings.NewReplacer(old, strings.TrimPrefix(replacement, " ")).Replace
		head, body = replace(head), replace(body)
	}
	return withLength(head + body)
}

func lineBreaks(text string) string { return strings.ReplaceAll(text, `\n`, "\r\n") }

func withLength(text string) string {
	return strings.Replace(text, "{length}", strconv.Itoa(len(ua.Parse(text).Body)), 1)
}

func (r *run) sendRaw(m []string) {
	d, a := r.device(m[0]), r.parse(m[1])
	r.begin(d)
	text := r.block(d) + "\r\n"
	if !strings.Contains(text, "\r\n\r\n") {
		text += "\r\n"
	}
	text = withLength(text)
	if d.sent.request = ua.Parse(text); a.options["as"] != "" {
		d.sent.watch = &watch{name: a.take("as"), about: cmp.Or(a.take("about"), d.user)}
	}
	r.write(d, text)
}
