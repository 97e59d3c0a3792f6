package sip

import (
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"strconv"
	"strings"

	"mcxd/internal/clusterbus"
	"mcxd/internal/lib/ttl"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// In a cluster, any node can serve a request that depends only on the store. Transactions, sessions and
// our own subscriptions are in one node's memory. So our branches and tags name that node, and any other
// node forwards their messages to it over the cluster bus.

// maxNodeHops stops a request from looping between nodes that disagree on its owner.
const maxNodeHops = 3

// errForwarded stops the handling of a request that another node will answer.
var errForwarded = errors.New("the request was passed to another node")

// forwardedMessage is a SIP message that one node forwards to another, with what the first node knows of its sender.
type forwardedMessage struct {
	Message sipmsg.Message `cbor:"1,keyasint"`
	Flow    transport.Flow `cbor:"2,keyasint"`
	// Sender is set if it has been authenticated, since a digest response works only once.
	Sender      Identity `cbor:"3,keyasint"`
	Certificate []byte   `cbor:"4,keyasint,omitempty"` // of the flow's peer, if it was verified
	Hops        int      `cbor:"5,keyasint"`
}

// transactionID is the same on every node, and for an INVITE and its CANCEL.
type transactionID [16]byte

// cluster is the state that a Server has only as a node of a cluster.
type cluster struct {
	bus    *clusterbus.Bus
	name   clusterbus.Name
	suffix string // of our branches and tags
	// transactionOwners holds the node that serves each recent transaction, if that is another node.
	transactionOwners *ttl.Map[transactionID, clusterbus.Name]
	stalls            *stallDetector
}

func (s *Server) join(bus *clusterbus.Bus) {
	name := s.transport.Node()
	s.cluster = cluster{
		bus: bus, name: name, suffix: "." + strconv.FormatUint(uint64(name), 36),
		transactionOwners: ttl.NewMap[transactionID, clusterbus.Name](64*s.config.t1, maxServerTransactions),
		stalls:            &stallDetector{t1: s.config.t1},
	}
	bus.Handle(clusterbus.Inbound, func(_ clusterbus.Name, frame []byte) {
		if p := new(forwardedMessage); store.Decode(frame, p) == nil {
			s.receiveMessage(&p.Message, p.Flow, p)
		}
	})
	bus.Handle(clusterbus.TransactionOwned, func(from clusterbus.Name, frame []byte) {
		if len(frame) == len(transactionID{}) {
			s.cluster.assign(transactionID(frame), from)
		}
	})
}

func (c *cluster) assign(id transactionID, to clusterbus.Name) {
	if _, known := c.transactionOwners.Add(id, to); known {
		c.transactionOwners.Replace(id, to)
	}
}

// nodeIn returns the node that a branch or tag of ours names, or 0.
func nodeIn(token string) clusterbus.Name {
	_, suffix, _ := strings.Cut(token, ".")
	name, err := strconv.ParseUint(suffix, 36, 32)
	if err != nil {
		return 0
	}
	return clusterbus.Name(name)
}

func transactionOf(r *Request) transactionID {
	number, _, _ := strings.Cut(r.Header("CSeq"), " ")
	text := r.flow.Remote.AppendTo(make([]byte, 0, 256))
	method := r.msg.Method
	if method == "CANCEL" {
		method = "INVITE"
	}
	for _, field := range [...]string{r.via.Params.Get("branch"), r.Header("Call-ID"), number, method} {
		text = append(append(text, ' '), field...)
	}
	sum := sha256.Sum256(text)
	return transactionID(sum[:])
}

// forward sends the message to another node, and reports whether there was a link for it.
func (c *cluster) forward(to clusterbus.Name, p *forwardedMessage) bool {
	if _, linked := c.bus.Peer(to); !linked || p.Message.Defect != nil {
		return false
	}
	frame, err := store.Encode(p)
	return err == nil && c.bus.Send(to, clusterbus.Inbound, frame)
}

func (r *Request) forward(to clusterbus.Name) bool {
	s := r.server
	if to == 0 || to == s.cluster.name {
		return false
	}
	p := &forwardedMessage{Message: *r.msg, Flow: r.flow, Sender: r.sender, Hops: 1}
	if r.forwarded != nil {
		p.Hops += r.forwarded.Hops
	}
	if certificate := s.proofOf(r).Certificate; certificate != nil {
		p.Certificate = certificate.Raw
	}
	return p.Hops <= maxNodeHops && s.cluster.forward(to, p)
}

func (p *forwardedMessage) certificate() *x509.Certificate {
	certificate, _ := x509.ParseCertificate(p.Certificate) // nil if there is none
	return certificate
}

// forwardToOwner forwards a request to the node that has its dialog or its transaction, and reports
// whether it did. Otherwise it announces that this node owns the transaction.
func (r *Request) forwardToOwner() bool {
	c, method := &r.server.cluster, r.msg.Method
	if r.forwarded == nil && r.forward(nodeIn(tagOf(r.Header("To")))) {
		return true
	}
	if method == "ACK" || method == "CANCEL" || method != "INVITE" && r.flow.Protocol != transport.UDP {
		return false
	}
	id := transactionOf(r)
	if owner, known := c.transactionOwners.Get(id); known && r.forwarded == nil && r.forward(owner) {
		return true
	} else if known {
		c.transactionOwners.Replace(id, c.name)
	}
	if method == "INVITE" { // its CANCEL may follow at once
		c.bus.Broadcast(clusterbus.TransactionOwned, id[:])
	} else {
		c.bus.Mention(clusterbus.TransactionOwned, id[:])
	}
	return false
}

// forwardCancel forwards a CANCEL to the owner of its INVITE. It runs in the sender's queue, so the
// INVITE has already been served or forwarded.
func (r *Request) forwardCancel() bool {
	c := &r.server.cluster
	if c.bus == nil {
		return false
	}
	owner, _ := c.transactionOwners.Get(transactionOf(r))
	return r.forward(owner)
}

// PassTo has another node of the cluster serve the request from the start. The
// handler must not have answered, and returns the result as its error.
func (r *Request) PassTo(node store.NodeID) error {
	s := r.server
	var to clusterbus.Name
	s.store.View(func(st store.Reader) {
		for id, address := range s.store.Nodes(st) {
			if id == node {
				to = clusterbus.Name(address.Name)
			}
		}
	})
	if !r.forward(to) {
		refusal := Refuse(503,
			"the node that has this call cannot be reached: if it has died, the call ends within seconds")
		refusal.Rule = "node-unreachable"
		return refusal // with Retry-After, a proxy would avoid this node for all users (RFC 3261 21.5.4)
	}
	s.cluster.assign(transactionOf(r), to)
	if r.invite != nil {
		s.sessions.mu.Lock()
		delete(s.sessions.invites, inviteKeyOf(r))
		s.sessions.mu.Unlock()
	}
	return errForwarded
}

// syncStore waits until this node has every change that any node has acknowledged. Requests within a
// session skip that, so that a call continues while the database is unavailable.
func (s *Server) syncStore(r *Request) error {
	if !s.store.Clustered() || s.forSession(r) {
		return nil
	}
	switch err := r.checkStall(); {
	case err != nil:
		return err
	case r.msg.Method == "OPTIONS": // a load balancer's health check
		if s.store.Away() {
			return (&Refusal{Status: 503, Cause: store.ErrUnavailable.Error(), routine: true}).With("Retry-After", "5")
		}
		return nil
	case r.msg.Method == "PUBLISH" && len(r.parts) > 0 && s.authenticateWithoutSync(r):
		return nil // it reads everything else in its transaction
	}
	return s.store.Sync()
}

// authenticateWithoutSync reports whether P-Asserted-Identity or a registration on the flow identifies
// the sender. This node's bindings may be out of date, so in the second case recheck must confirm the
// binding.
func (s *Server) authenticateWithoutSync(r *Request) bool {
	if peer, _ := s.claimedPeer(r); peer != nil {
		return false
	}
	if asserted, err := s.asserted(r); err != nil || len(asserted) > 0 {
		return len(asserted) == 1
	}
	claims, err := r.claimedIdentities()
	if err != nil {
		return false
	}
	id, registered := s.registrar.onFlow(claims, r.origin())
	if r.senderUnconfirmed = registered && id.URI == claims[0]; r.senderUnconfirmed {
		r.sender = id
	}
	return r.senderUnconfirmed
}

// errRegistrationEnded aborts the transaction of an unconfirmed sender whose binding another node has removed.
var errRegistrationEnded = errors.New("the sender's registration has ended")

// recheck runs in the request's transaction. It fails if the node has stalled since the request arrived,
// or if the binding that authenticated an unconfirmed sender is gone.
func (r *Request) recheck(tx *store.Tx) error {
	if err := r.checkStall(); err != nil || !r.senderUnconfirmed {
		return err
	}
	origin := r.origin()
	for _, b := range r.server.registrar.all(tx, r.sender.URI) {
		if b.Origin == origin && b.Holder == r.sender.Holder {
			return nil
		}
	}
	return errRegistrationEnded
}
