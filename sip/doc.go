// Package sip is a SIP server: a user agent, registrar, notifier and subscriber
// on UDP, TCP and TLS. It knows nothing of MC services. An application calls
// [Listen], adds its handlers, and calls [Server.Start].
//
// # The path of a request
//
//  1. The transport delivers each flow's messages in order of arrival.
//  2. The transaction layer answers a retransmission from its cache.
//  3. The scheduler puts a new request in its sender's queue. One sender's
//     requests run in order, and different senders run concurrently. In overload,
//     emergency requests go first and new ordinary requests get 503.
//  4. The server validates the request and authenticates its sender, which
//     yields an [Identity].
//  5. A [Handler] decodes the request. It either returns a [Refusal] or calls
//     [Request.Commit], which stores a change and responds once that is durable.
//
// # Stored state
//
// Three kinds of state are in the store, so they survive a restart and are shared
// by the nodes of a cluster: the registrar's bindings (RFC 3261 10),
// [Publications] (RFC 3903), and the subscriptions to an [EventPackage] (RFC 6665).
//
// A handler never sends a NOTIFY. Each subscription has a [Watcher], which wakes
// the notifier when a change is committed. The notifier asks it for a body once
// the previous NOTIFY has been answered, so a slow subscriber gets several
// changes in one NOTIFY.
//
// # State in memory
//
// A [Session] is the dialog of an INVITE that either side sent. It has an event
// loop, which runs one task at a time, on a goroutine that exists only while
// there are tasks. The application's side of it is a [SessionHandler].
//
// A [Subscriber] maintains one subscription of ours at a configured peer or an S-CSCF.
//
// Sessions, Subscribers and transactions belong to one node. In a cluster, the
// other nodes forward their messages to that node.
//
// # Layers
//
// Each file's name begins with its layer. Message syntax and sockets are below
// this package, in internal/sipstack.
//
//	server, dispatch,   configuration, routing to handlers, and the checks and
//	request, response   headers of every request and response (RFC 3261 8.2)
//	transaction_*       retransmission and timeouts (RFC 3261 17)
//	send*               building and sending our requests; MESSAGE (RFC 3428)
//	overload*           sender queues, priorities (RFC 4412) and load shedding
//	auth*               asserted identity (RFC 3325), digest and access tokens
//	registrar*          REGISTER, also by a third party (TS 24.229 5.4.1.7); the
//	                    implicit registration set; the reg event (RFC 3680)
//	endpoint            which device sent a request, and how to reach it
//	publication         entity-tags and lifetimes of PUBLISH (RFC 3903)
//	notifier*           SUBSCRIBE received and NOTIFY sent (RFC 6665 4.2)
//	subscriber          SUBSCRIBE sent and NOTIFY received (RFC 6665 4.1)
//	session*            INVITE dialogs and transactions; session timers (RFC 4028)
//	peer*               configured servers: authentication, requests and keep-alive
//	cluster*            forwarding between nodes, and takeover from a dead node
package sip
