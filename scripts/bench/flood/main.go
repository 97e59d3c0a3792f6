// Command flood sends the PUBLISH of a SIPp scenario at a fixed rate. SIPp would
// need a whole core for the rates of overload, and take it from the server.
//
// It never retransmits, and one request in a hundred has Resource-Priority. It
// prints the requests sent, accepted, accepted with no change, and refused by 503 with Retry-After; the
// percentage of emergencies accepted, and their p99 in milliseconds; and the
// milliseconds to the last acceptance, or to the end of sending if that is later.
package main

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"
)

const (
	batch          = 64
	emergencyEvery = 101 // a prime, so that it is not always the same users
	// serial is the place of a request's number, which is written as wide.
	serial = "#########"
)

// user has a request for each shift. It asks for each in turn, and again for one that was refused.
type user struct {
	requests [2][]byte
	next     atomic.Int32
	out      int32 // the shift that it is not in, by the answers so far
}

type flood struct {
	socket *net.UDPConn
	users  []user
	began  time.Time
	sentAt []atomic.Int64 // by number, since began
	shifts []atomic.Int32 // by number

	accepted, repeated, refused int
	emergencyDelays             []time.Duration
	last                        time.Duration
}

func main() {
	scenario := flag.String("scenario", "", "the SIPp scenario")
	rows := flag.String("users", "", "its injection file, which is rewritten with each user's next shift")
	var from, to netip.AddrPort
	flag.TextVar(&from, "from", from, "the address that the users have registered from")
	flag.TextVar(&to, "to", to, "the server's SIP address")
	rate := flag.Int("rate", 1000, "requests per second")
	duration := flag.Duration("for", time.Second, "how long to send")
	flag.Parse()
	if err := run(*scenario, *rows, from, to, *rate, *duration); err != nil {
		log.Fatal(err)
	}
}

func run(scenario, rowsFile string, from, to netip.AddrPort, rate int, duration time.Duration) error {
	template, err := os.ReadFile(scenario)
	text, rowsErr := os.ReadFile(rowsFile)
	socket, dialErr := net.DialUDP("udp4", net.UDPAddrFromAddrPort(from), net.UDPAddrFromAddrPort(to))
	if err := errors.Join(err, rowsErr, dialErr); err != nil {
		return err
	}
	defer socket.Close()
	rows := strings.Split(strings.TrimSpace(string(text)), "\n")
	count := int(duration.Seconds() * float64(rate))
	f := &flood{
		socket: socket, users: usersOf(string(template), rows[1:], from), sentAt: make([]atomic.Int64, count),
		shifts: make([]atomic.Int32, count),
	}
	f.began = time.Now()
	read := make(chan struct{})
	go func() { f.read(); close(read) }()
	err = errors.Join(socket.SetReadBuffer(4<<20), f.send(rate))
	elapsed := time.Since(f.began)
	if err := errors.Join(err, socket.SetReadDeadline(time.Now().Add(2*time.Second))); err != nil {
		return err
	}
	<-read
	slices.Sort(f.emergencyDelays)
	p99 := "-"
	if n := len(f.emergencyDelays); n > 0 {
		p99 = fmt.Sprint(f.emergencyDelays[n*99/100].Seconds() * 1000)
	}
	fmt.Println(count, f.accepted, f.repeated, f.refused,
		100*len(f.emergencyDelays)/((count+emergencyEvery-1)/emergencyEvery), p99, max(elapsed, f.last).Milliseconds())
	for i := range f.users {
		if f.users[i].out == 1 {
			fields := strings.Split(rows[i+1], ";")
			fields[3], fields[4] = fields[4], fields[3]
			rows[i+1] = strings.Join(fields, ";")
		}
	}
	return os.WriteFile(rowsFile, []byte(strings.Join(rows, "\n")+"\n"), 0o600)
}

// usersOf fills in the scenario's first message as SIPp would, but without SIP-If-Match.
func usersOf(scenario string, rows []string, from netip.AddrPort) []user {
	_, message, _ := strings.Cut(scenario, "<![CDATA[\n")
	message, _, _ = strings.Cut(message, "  ]]>")
	message = strings.ReplaceAll(strings.TrimSpace(message), "\n    ", "\n") + "\n"
	pid := strconv.Itoa(os.Getpid())
	message = strings.NewReplacer("\n", "\r\n", "[transport]", "UDP", "[local_ip]:[local_port]", from.String(),
		"[branch]", "z9hG4bK"+pid+"-"+serial,
		"[pid]", pid, "[call_number]", serial, "[call_id]", serial+"-"+pid, "[field5]", "Priority: normal").Replace(message)
	users := make([]user, len(rows))
	for i, row := range rows {
		fields := strings.Split(row, ";")
		for shift := range 2 {
			request := message
			for n, value := range []string{fields[0], fields[1], fields[2], fields[3+shift]} {
				request = strings.ReplaceAll(request, "[field"+strconv.Itoa(n)+"]", value)
			}
			_, body, _ := strings.Cut(request, "\r\n\r\n")
			users[i].requests[shift] = []byte(strings.Replace(request, "[len]", strconv.Itoa(len(body)), 1))
		}
	}
	return users
}

func messages() []ipv4.Message {
	all := make([]ipv4.Message, batch)
	for i := range all {
		all[i].Buffers = [][]byte{make([]byte, 2048)}
	}
	return all
}

func (f *flood) send(rate int) error {
	socket, out := ipv4.NewPacketConn(f.socket), messages()
	for number := 0; number < len(f.sentAt); {
		now := time.Since(f.began)
		due := min(int(now.Seconds()*float64(rate))+1-number, len(f.sentAt)-number, batch)
		if due <= 0 {
			time.Sleep(time.Millisecond)
			continue
		}
		for i := range due {
			out[i].Buffers[0] = f.request(out[i].Buffers[0][:0], number+i)
			f.sentAt[number+i].Store(int64(now))
		}
		sent, err := socket.WriteBatch(out[:due], 0)
		if err != nil {
			return err
		}
		number += sent
		if due < batch {
			time.Sleep(time.Millisecond)
		}
	}
	return nil
}

func (f *flood) request(out []byte, number int) []byte {
	u := &f.users[number%len(f.users)]
	shift := u.next.Load()
	u.next.Store(1 - shift)
	f.shifts[number].Store(shift)
	out = append(out, u.requests[shift]...)
	digits := strconv.AppendInt(make([]byte, 0, 16), int64(1e9+number), 10)[1:]
	for rest := out; ; {
		at := bytes.IndexByte(rest, serial[0])
		if at < 0 {
			break
		}
		rest = rest[at+copy(rest[at:], digits):]
	}
	if number%emergencyEvery == 0 {
		return bytes.Replace(out, []byte("Priority: normal"), []byte("Resource-Priority: mcpttp.15"), 1)
	}
	return out
}

// read ends when every request is answered, or at the socket's deadline.
func (f *flood) read() {
	socket, in := ipv4.NewPacketConn(f.socket), messages()
	for answers := 0; answers < len(f.sentAt); {
		n, err := socket.ReadBatch(in, 0)
		if err != nil {
			return
		}
		for _, m := range in[:n] {
			f.countResponse(m.Buffers[0][:m.N])
		}
		if answers += n; n < batch {
			time.Sleep(time.Millisecond) // to be woken for each answer would cost more than reading it
		}
	}
}

func (f *flood) countResponse(response []byte) {
	if bytes.HasPrefix(response, []byte("SIP/2.0 503")) && bytes.Contains(response, []byte("\nRetry-After: ")) {
		f.refused++
	}
	_, id, _ := bytes.Cut(response, []byte("\nCall-ID: "))
	number, err := strconv.Atoi(string(id[:min(len(id), len(serial))]))
	if err != nil || number >= len(f.sentAt) {
		return
	}
	u, shift := &f.users[number%len(f.users)], f.shifts[number].Load()
	if !bytes.HasPrefix(response, []byte("SIP/2.0 200")) {
		u.next.Store(shift)
		return
	}
	if shift != u.out {
		f.repeated++
	}
	u.out = 1 - shift
	f.accepted, f.last = f.accepted+1, time.Since(f.began)
	if number%emergencyEvery == 0 {
		f.emergencyDelays = append(f.emergencyDelays, f.last-time.Duration(f.sentAt[number].Load()))
	}
}
