package trace

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/sipobserver"
)

var callMethods = []string{"INVITE", "ACK", "CANCEL", "BYE", "UPDATE", "PRACK", "INFO"}

// AddSIP keeps a SIP message, unless it is a repeated OPTIONS ping.
func (t *Trace) AddSIP(wire sipobserver.Message) {
	m := &Message{
		Time: time.Now(), Protocol: SIP, Transport: Transport(wire.Protocol),
		Sent: wire.Sent, Local: wire.Local, Remote: wire.Remote, Data: t.masked(wire.Data),
	}
	parsed := sipmsg.Parse(m.Data)
	if parsed == nil {
		m.Summary, m.Partial, m.thread = "not SIP", true, m.Time.String()
		t.add(m)
		return
	}
	length, stated, err := parsed.ContentLength()
	_, body, _ := bytes.Cut(m.Data, []byte("\r\n\r\n"))
	m.Partial = len(m.Data) < len(wire.Data) || err != nil || length != len(body) && (stated || m.Transport != UDP)
	blankEncoded(parsed.Get("Content-Encoding"), body)
	m.describe(parsed)
	if m.Method != "OPTIONS" || t.pings.admit(m) {
		t.add(m)
	}
}

func (m *Message) describe(parsed *sipmsg.Message) {
	number, method, _ := sipmsg.ParseCSeq(parsed.Get("CSeq"))
	if m.Status = parsed.Status; m.Status == 0 {
		event, _, _ := strings.Cut(parsed.Get("Event"), ";")
		m.Method, m.Summary = parsed.Method, strings.TrimSpace(parsed.Method+" "+event)
	} else {
		m.Method, m.Summary = method, fmt.Sprint(m.Status, " ", parsed.Reason)
	}
	remoteIsUAC, party := m.Sent == (m.Status != 0), "To"
	if remoteIsUAC {
		party = "From"
	}
	if address, err := sipmsg.ParseAddress(parsed.Get(party)); err == nil {
		m.Party = address.URI
	}
	if m.thread = parsed.Get("Call-ID"); !slices.Contains(callMethods, m.Method) {
		m.thread = fmt.Sprint(number, remoteIsUAC, m.thread)
	}
	m.shorten()
}

const (
	pingPeriod    = 10 * time.Minute
	pingsInPeriod = 2 // one may be challenged
	maxPingers    = 1024
)

// pings limits how many OPTIONS are kept, which peers and proxies send for as long as they run.
type pings struct {
	mu    sync.Mutex
	since time.Time
	kept  map[pinger][]string // the threads, in this period
}

type pinger struct {
	party       string
	remoteIsUAC bool
}

func (p *pings) admit(m *Message) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	isRequest := m.Status == 0
	if isRequest && m.Time.Sub(p.since) > pingPeriod {
		p.since, p.kept = m.Time, map[pinger][]string{}
	}
	who := pinger{m.Party, m.Sent != isRequest}
	threads := p.kept[who]
	if !isRequest {
		return slices.Contains(threads, m.thread)
	}
	if len(threads) == pingsInPeriod || len(p.kept) == maxPingers {
		return false
	}
	p.kept[who] = append(threads, m.thread)
	return true
}
