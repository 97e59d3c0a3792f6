package trace

import (
	"bytes"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/test/testenv"
)

func TestTsharkReadsTheCapture(t *testing.T) {
	trace, large := New(4<<20), strings.Repeat("x", 100<<10)
	udpPeer(trace).transaction("REGISTER", "bob", 1, 401, "")
	sipPeer{trace, UDP, "[::]:15060", "[::ffff:192.0.2.3]:40001"}.transaction("OPTIONS", "bob", 2, 200, "")
	tcp := sipPeer{trace, TCP, "[2001:db8::1]:15060", "[2001:db8::2]:40002"}
	tcp.transaction("PUBLISH", "bob", 3, 200, large)
	tcp.transaction("MESSAGE", "bob", 4, 513, strings.Repeat(large, 3))
	tcp.transaction("SUBSCRIBE", "bob", 5, 403, "")
	sipPeer{trace, TLS, "192.0.2.1:5061", "192.0.2.2:40003"}.transaction("INVITE", "bob", 6, 486, "")
	put(t, New(1<<20), trace, large)
	web := trace.Find()[12:]
	for _, entry := range web { // Wireshark assigns a few of the ports that a test may get to other protocols
		entry.Value.Local, entry.Value.Remote = trace.Get(1).Local, trace.Get(1).Remote
	}

	// The two files, one after the other, are a file of two sections.
	var file bytes.Buffer
	for _, framing := range []Framing{AsIP, AsPDU} {
		if err := WritePcapng(&file, trace.Find(), framing); err != nil {
			t.Fatal(err)
		}
	}
	if bytes.Contains(file.Bytes(), []byte("hunter2")) {
		t.Error("the file has a credential")
	}
	args := []string{"-n", "-r", "-", "-Y", "sip || http || _ws.malformed || tcp.analysis.flags", "-T", "fields"}
	for _, field := range []string{"_ws.col.Source", "udp.srcport", "tcp.srcport", "sip.Method", "sip.Status-Code",
		"http.request.method", "http.response.code", "_ws.malformed", "tcp.analysis.flags"} {
		args = append(args, "-e", field)
	}
	tshark := exec.CommandContext(t.Context(), testenv.Program(t, "tshark"), args...)
	tshark.Stdin = &file
	out, err := tshark.Output()
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for packet := range strings.Lines(string(out)) {
		got = append(got, strings.Join(strings.Fields(packet), " "))
	}
	want := []string{
		"192.0.2.2 40001 REGISTER", "192.0.2.1 15060 401", "192.0.2.3 40001 OPTIONS", "0.0.0.0 15060 200",
		"2001:db8::2 40002 PUBLISH", "2001:db8::1 15060 200", "2001:db8::2 MESSAGE", "2001:db8::1 15060 513",
		"2001:db8::2 40002 SUBSCRIBE", "2001:db8::1 15060 403", "192.0.2.2 INVITE", "192.0.2.1 486",
		"192.0.2.2 40001 PUT", "192.0.2.1 15060 201",
	}
	for _, packet := range want { // an exported PDU has no UDP or TCP header
		words := strings.Fields(packet)
		want = append(want, words[0]+" "+words[len(words)-1])
	}
	if !slices.Equal(got, want) {
		t.Errorf("tshark read:\n%s\nwant:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}
