package flow

import (
	"cmp"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"mcxd/internal/auth/token"
	"mcxd/internal/conformance/ua"
	"mcxd/internal/mc/ident"
)

var deviceSteps = []kind{
	on(`device (\S+)(.*)`, func(r *run, m []string) { r.addDevice(m[0], r.parse(m[1])) }),
	on(`(\S+) answers ([A-Z]+) with (\d+)`, func(r *run, m []string) { r.device(m[0]).Answer(m[1], r.number(m[2])) }),
	on(`(\S+) hangs up`, func(r *run, m []string) { r.device(m[0]).HangUp() }),
	on(`(\S+) registers`, func(r *run, m []string) { r.playShort("%[1]s -> REGISTER digest=yes\n%[1]s <- 200", m[0]) }),
	on(`(\S+) logs on`, func(r *run, m []string) {
		r.playShort("%[1]s registers\n%[1]s -> PUBLISH authorisation token=own\n%[1]s <- 200\n%[1]s watches own", m[0])
	}),
}

// device is a client, with what the script has done on it.
type device struct {
	*ua.Client
	user, name    string
	sent          *sent
	etags         map[string]string // the latest, by event
	watches       []*watch
	call, invited *call  // the one that it entered last, and one that rings
	dialled       string // the group of its latest INVITE
}

// split reads bob.tablet. Plain bob is bob.phone.
func split(who string) (user, name string) {
	user, name, _ = strings.Cut(who, ".")
	return user, cmp.Or(name, "phone")
}

func (r *run) findDevice(user, name string) *device {
	for _, d := range r.devices {
		if d.user == user && d.name == name {
			return d
		}
	}
	return nil
}

// device returns a device, which exists from its first mention.
func (r *run) device(who string) *device {
	if d := r.findDevice(split(who)); d != nil {
		return d
	}
	return r.addDevice(who, r.parse(""))
}

func (r *run) addDevice(who string, a *arguments) *device {
	d := &device{etags: map[string]string{}}
	if d.user, d.name = split(who); r.findDevice(d.user, d.name) != nil {
		r.Fatalf("%s is already in use", who)
	}
	var agent *ua.Agent
	if other := a.take("socket-of"); other != "" {
		agent = r.device(other).Agent
	} else {
		agent = r.server().NewAgent(len(r.devices), r.transport)
	}
	d.Client = agent.NewClient(r.serviceNamed(a.take("service")), d.user, d.name)
	d.Identity = uri(cmp.Or(a.take("identity"), d.Identity))
	d.ID = cmp.Or(a.take("client-id"), d.ID)
	d.Asserted = lookUp(r, "answer", yesNo, cmp.Or(a.take("asserted"), "no"))
	r.devices = append(r.devices, d)
	return d
}

func (r *run) clientID(user, name string) string {
	if d := r.findDevice(user, name); d != nil {
		return d.ID
	}
	return ua.ClientID(user, name)
}

// token returns the access token that a word names.
func (r *run) token(d *device, word string) string {
	grant := token.Grant{User: ident.User(d.User), Lifetime: time.Hour}
	switch word {
	case "", "garbage":
		return word
	case "own":
	case "expired":
		grant.Lifetime = -time.Hour
	case "forged":
		return r.forge(grant)
	default:
		grant.User = ident.User(uri(word))
	}
	return r.server().Sign(grant)
}

// forge signs a token with a new key, which the server does not know.
func (r *run) forge(grant token.Grant) string {
	check := func(err error) {
		if err != nil {
			r.Fatalf("%v", err)
		}
	}
	folder, err := os.MkdirTemp("", "mcxd-key-")
	check(err)
	defer os.RemoveAll(folder)
	key, err := token.OpenKey(folder)
	check(err)
	signed, err := key.Issue(grant)
	check(err)
	return signed
}

var variable = regexp.MustCompile(`\{([a-z-]+)(?: (\S+?))?\}`)

// expand fills in the {variables} of a text, but for {length}.
func (r *run) expand(d *device, text string) string {
	return variable.ReplaceAllStringFunc(text, func(whole string) string {
		m := variable.FindStringSubmatch(whole)
		of := func() *device { return r.device(cmp.Or(m[2], d.user+"."+d.name)) }
		return lookUp(r, "variable", map[string]func() string{
			"service":       func() string { return string(d.Service) },
			"icsi":          d.Service.ICSI,
			"via":           d.Via,
			"unique":        ua.Unique,
			"length":        func() string { return whole },
			"server":        r.server().SIPAddr().String,
			"transport":     func() string { return string(d.Transport[:3]) },
			"address":       func() string { return of().Addr.String() },
			"contact":       func() string { return of().Contact() },
			"client":        func() string { return of().ID },
			"token":         func() string { return r.token(d, cmp.Or(m[2], "own")) },
			"etag":          func() string { return of().etags["presence"] },
			"settings-etag": func() string { return of().etags["poc-settings"] },
			"http-etag":     func() string { return d.etags["http"] },
			"to-tag":        func() string { return ua.Param(r.watch(d, m[2]).Last.Get("From"), "tag") },
			"media-port":    func() string { return strconv.Itoa(r.mediaPort) },
			"padding":       func() string { return strings.Repeat("x", r.number(m[2])) },
		}, m[1])()
	})
}
