package client

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"golang.org/x/net/netutil"

	"mcxd/internal/lib/ttl"
)

const (
	maxMessage      = 32 << 20 // bytes. The NOTIFY of a large group has several megabytes.
	maxConnections  = 16       // that peers open to the client
	maxTransactions = 1 << 12  // server transactions that are kept to absorb retransmissions
)

// These settings of sipgo are package variables, so they are set before any goroutine runs. Only sipgo's
// transports and transactions read them, and the server uses neither.
func init() {
	sip.UDPMTUSize = 65507 + 200 // sipgo refuses to send a datagram within 200 bytes of this
	sip.TransportBufferReadSize = math.MaxUint16
	sip.Timer_B = math.MaxInt64 // Config.Timeout ends a client transaction, and may be over 64*T1
	// sipgo logs the input that it cannot parse, with any credentials and control characters in it.
	sip.SetDefaultLogger(slog.New(slog.DiscardHandler))
}

// core is the transaction user (RFC 3261 5) above a userAgent.
type core interface {
	// answer returns the final response to a request.
	answer(request *sip.Request) *sip.Response
	// received is called once for each request, after its response is sent. The next
	// message of the same socket is not read until it returns.
	received(request *sip.Request, status int)
	// disconnected reports that the connection to the next hop has ended.
	disconnected(reason error)
}

// userAgent is sipgo's transport and transaction layers, on sockets that it opens for one next hop.
type userAgent struct {
	core    core
	timeout time.Duration
	trace   tracer // nil for none
	hop     nextHop
	local   netip.AddrPort // for Via and Contact

	parser *sip.Parser
	client *sipgo.Client
	udp    *net.UDPConn
	tcp    net.Listener

	requests     *ttl.Map[string, *serverTransaction] // by transaction key
	transactions atomic.Int32                         // the server transactions that sipgo holds

	alive   context.Context // ends when no more responses can come
	end     context.CancelCauseFunc
	readers sync.WaitGroup
}

// serverTransaction passes a request's status from sipgo's handler to the goroutine that read the request.
type serverTransaction struct {
	status chan int
	seen   atomic.Bool
}

// newUserAgent opens the sockets. It reads nothing before start.
func newUserAgent(config Config, core core, trace tracer) (*userAgent, error) {
	hop, local, err := resolve(config.Server, config.Transport)
	if err != nil {
		return nil, err
	}
	a := &userAgent{
		core: core, timeout: config.Timeout, trace: trace, hop: hop, parser: newParser(),
		requests: ttl.NewMap[string, *serverTransaction](time.Minute, maxTransactions),
	}
	ua, err := sipgo.NewUA(
		sipgo.WithUserAgentParser(a.parser),
		sipgo.WithUserAgentTransportLayerOptions(sip.WithTransportLayerTransports(sip.TransportsConfig{
			TCP: a.streamTransport(), TLS: &sip.TransportTLS{TransportTCP: a.streamTransport()},
		})),
	)
	if err != nil {
		return nil, err
	}
	ua.TransactionLayer().OnRequest(a.respond)
	ua.TransportLayer().OnMessage(a.deliverInOrder)
	if a.udp, a.tcp, err = listen(local); err != nil {
		return nil, err
	}
	a.local = addrPort(a.tcp.Addr())
	if a.client, err = sipgo.NewClient(ua, sipgo.WithClientAddr(a.local.String()), sipgo.WithClientNAT()); err != nil {
		return nil, errors.Join(err, a.udp.Close(), a.tcp.Close())
	}
	a.alive, a.end = context.WithCancelCause(context.Background())
	return a, nil
}

// streamTransport never dials. Once a connection has closed, sipgo would otherwise
// open another that bypasses the trace, or connect to any host that a Via names.
func (a *userAgent) streamTransport() *sip.TransportTCP {
	return &sip.TransportTCP{WriteTimeout: a.timeout, DialerCreate: func(net.Addr) net.Dialer {
		return net.Dialer{Control: func(string, string, syscall.RawConn) error { return errServerClosed }}
	}}
}

// start begins to read, and connects to the next hop unless the transport is UDP.
func (a *userAgent) start(ctx context.Context, config Config) error {
	reading := make(chan struct{})
	socket := &udpSocket{
		PacketConn: a.udp, trace: a.trace, server: a.hop.addr, sources: map[netip.AddrPort]bool{},
		reading: sync.OnceFunc(func() { close(reading) }),
	}
	a.readers.Go(func() {
		defer socket.reading()
		_ = a.client.TransportLayer().ServeUDP(socket) // It returns when the socket closes.
	})
	<-reading
	a.readers.Go(a.accept)
	if a.hop.transport == UDP {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	conn, err := a.hop.dial(ctx, config.TLS)
	if err != nil {
		return fmt.Errorf("cannot connect to %s by %s: %w", config.Server, a.hop.transport, err)
	}
	a.adopt(conn, a.hop.transport, func(reason error) {
		// sipgo handles each response in a new goroutine, so the last one may not have reached its transaction yet.
		time.AfterFunc(sip.T1, func() { a.end(reason) })
		a.core.disconnected(reason)
	})
	return nil
}

// accept goes on after an error such as too many open files, at which sipgo's own loop would end.
func (a *userAgent) accept() {
	listener := netutil.LimitListener(a.tcp, maxConnections)
	stop := context.AfterFunc(a.alive, func() { _ = listener.Close() }) // This also ends a wait for a free slot.
	defer stop()
	for a.alive.Err() == nil {
		conn, err := listener.Accept()
		if err == nil {
			a.adopt(conn, TCP, func(error) {})
			continue
		}
		select {
		case <-a.alive.Done():
		case <-time.After(sip.T1):
		}
	}
}

// adopt returns once sipgo reads from the connection, and can send on it.
func (a *userAgent) adopt(conn net.Conn, transport Transport, closed func(reason error)) {
	serve := a.client.TransportLayer().ServeTCP
	if transport == TLS {
		serve = a.client.TransportLayer().ServeTLS
	}
	wrapped := &connection{Conn: conn, trace: a.trace, framer: a.parser.NewSIPStream(), closed: closed}
	_ = serve(&singleListener{conn: wrapped}) // The second Accept always fails.
}

func (a *userAgent) close() error {
	a.end(errClosed)
	err := a.udp.Close()
	a.readers.Wait()
	_ = a.tcp.Close() // accept may have closed it.
	return errors.Join(err, a.client.UserAgent.Close())
}

// address directs a request to the next hop, whatever its Request-URI and Route headers say.
func (a *userAgent) address(request *sip.Request) *sip.Request {
	request.SetTransport(string(a.hop.transport))
	request.SetDestination(a.hop.addr.String())
	if a.hop.transport == UDP { // sipgo would otherwise open another socket
		request.Laddr = sip.Addr{IP: a.local.Addr().AsSlice(), Port: int(a.local.Port())}
	}
	return request
}

// do runs a client transaction (RFC 3261 17.1), and returns its final response. An INVITE
// transaction lives on after that, to handle retransmissions of the response.
func (a *userAgent) do(ctx context.Context, request *sip.Request) (*sip.Response, sip.ClientTransaction, error) {
	noAnswer := fmt.Sprintf("no answer to %s from %s", request.Method, a.hop)
	ctx, cancel := context.WithTimeoutCause(ctx, a.timeout,
		fmt.Errorf("%s within %s: check --server and --transport", noAnswer, a.timeout))
	defer cancel()
	if a.alive.Err() != nil {
		return nil, nil, a.sendError(request, context.Cause(a.alive))
	}
	tx, err := a.client.TransactionRequest(ctx, a.address(request))
	if err != nil {
		return nil, nil, a.sendError(request, err)
	}
	for err == nil {
		select {
		case response := <-tx.Responses():
			if response.IsProvisional() {
				continue
			}
			if !request.IsInvite() {
				tx.Terminate()
			}
			return response, tx, nil
		case <-tx.Done():
			err = a.sendError(request, tx.Err())
		case <-a.alive.Done():
			err = fmt.Errorf("%s (%w): check --server and --transport", noAnswer, context.Cause(a.alive))
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	tx.Terminate()
	return nil, nil, err
}

// acknowledge sends the ACK for a 2xx, and sends it again for each retransmission of the 2xx (RFC 3261 13.2.2.4).
func (a *userAgent) acknowledge(invite sip.ClientTransaction, ack *sip.Request) error {
	if err := sipgo.ClientRequestBuild(a.client, a.address(ack)); err != nil {
		return err
	}
	invite.OnRetransmission(func(*sip.Response) {
		_ = a.client.WriteRequest(ack.Clone()) // If this one is lost too, the server retransmits again.
	})
	if err := a.client.WriteRequest(ack.Clone()); err != nil {
		return a.sendError(ack, err)
	}
	return nil
}

// sendError keeps the cause of a failure, without the layers of sipgo that it passed through.
func (a *userAgent) sendError(request *sip.Request, err error) error {
	if cause, ok := errors.AsType[*net.OpError](err); ok {
		err = cause.Err
	}
	return fmt.Errorf("sending %s to %s: %w", request.Method, a.hop, err)
}

func (a *userAgent) serverTransaction(key string) *serverTransaction {
	created := &serverTransaction{status: make(chan int, 1)}
	if existing, known := a.requests.Add(key, created); known {
		return existing
	}
	return created
}

// respond is sipgo's handler for a request that starts a server transaction.
func (a *userAgent) respond(request *sip.Request, tx *sip.ServerTx) {
	if request.IsAck() {
		tx.Terminate()
		return
	}
	held := a.transactions.Add(1)
	if !tx.OnTerminate(func(string, error) { a.transactions.Add(-1) }) {
		a.transactions.Add(-1)
	}
	response := a.core.answer(request)
	response.SetDestination(request.Source()) // as with rport (RFC 3581), which also works through a NAT
	status := response.StatusCode
	_ = tx.Respond(response) // A failure is like a lost datagram.
	if held > maxTransactions {
		tx.Terminate()
	} else {
		tx.TerminateGracefully()
	}
	select {
	case a.serverTransaction(tx.Key()).status <- status:
	default:
	}
}

// deliverInOrder runs in the goroutine that reads a socket, after sipgo has started another goroutine
// for the message. Those goroutines run in any order, so this one waits for each request's response
// and passes the request on before it reads the next. That also bounds the work that a peer can cause.
func (a *userAgent) deliverInOrder(message sip.Message) {
	request, ok := message.(*sip.Request)
	if !ok || request.IsAck() || request.IsCancel() {
		return
	}
	key, err := sip.ServerTxKeyMake(request)
	if err != nil { // sipgo answers this itself
		a.core.received(request, sip.StatusBadRequest)
		return
	}
	tx := a.serverTransaction(key)
	if retransmission := tx.seen.Swap(true); retransmission {
		return
	}
	select {
	case status := <-tx.status:
		a.core.received(request, status)
	case <-time.After(2 * a.timeout): // longer than a write can block, so sipgo has dropped the request
	case <-a.alive.Done():
	}
}
