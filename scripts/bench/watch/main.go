// Command watch follows the group fire-0 on ten connections, as user 0, since
// SIPp cannot receive a NOTIFY of that size. It prints "watching", and then the
// Unix time in milliseconds at which all ten have seen every member.
package main

import (
	"bufio"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/textproto"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	watchers = 10
	info     = `<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params><mcptt-request-uri type="Normal">` +
		`<mcpttURI>sip:fire-0@mcx.example</mcpttURI></mcptt-request-uri></mcptt-Params></mcpttinfo>`
	subscribe = "SUBSCRIBE sip:mcptt@mcx.example SIP/2.0\r\nVia: SIP/2.0/TCP %[1]s;branch=z9hG4bK1\r\n" +
		"From: <sip:u0@mcx.example>;tag=1\r\nTo: <sip:mcptt@mcx.example>\r\nCall-ID: %[1]s\r\nCSeq: 1 SUBSCRIBE\r\n" +
		"Contact: <sip:u0@%[1]s;transport=tcp>\r\nAuthorization: Bearer %s\r\nEvent: presence\r\nExpires: 4294967295\r\n" +
		"Content-Type: application/vnd.3gpp.mcptt-info+xml\r\nContent-Length: %d\r\n\r\n" + info
)

func main() {
	server := flag.String("to", "", "the server's SIP address")
	token := flag.String("token", "", "user 0's access token")
	members := flag.Int("members", 0, "how many members to wait for")
	flag.Parse()
	var done sync.WaitGroup
	for range watchers {
		conn, err := net.Dial("tcp", *server)
		check(err)
		check(conn.SetDeadline(time.Now().Add(5 * time.Minute)))
		_, err = fmt.Fprintf(conn, subscribe, conn.LocalAddr(), *token, len(info))
		check(err)
		in := textproto.NewReader(bufio.NewReader(conn))
		check(await(in, conn, 0))
		done.Go(func() { check(await(in, conn, *members)) })
	}
	fmt.Println("watching")
	done.Wait()
	fmt.Println(time.Now().UnixMilli())
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// await answers NOTIFYs until one lists that many members.
func await(in *textproto.Reader, out io.Writer, members int) error {
	for {
		first, err := in.ReadLine()
		if err != nil {
			return err
		}
		headers, err := in.ReadMIMEHeader()
		if err != nil {
			return err
		}
		if strings.HasPrefix(first, "SIP/2.0 200") {
			continue
		}
		if !strings.HasPrefix(headers.Get("Subscription-State"), "active") {
			return fmt.Errorf("%s: %v", first, headers)
		}
		length, _ := strconv.ParseInt(headers.Get("Content-Length"), 10, 64)
		var body strings.Builder
		body.Grow(int(length))
		if _, err := io.CopyN(&body, in.R, length); err != nil {
			return err
		}
		answer := "SIP/2.0 200 OK\r\n"
		for _, name := range []string{"Via", "From", "To", "Call-ID", "CSeq"} {
			answer += name + ": " + headers.Get(name) + "\r\n"
		}
		_, err = io.WriteString(out, answer+"Content-Length: 0\r\n\r\n")
		if err != nil || strings.Count(body.String(), "</tuple>") >= members {
			return err
		}
	}
}
